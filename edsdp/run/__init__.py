"""The public verbs, which join the readers, the engine and the results.

solve     `solve`, `voltage_profile` and `power_flow`: check the arguments, and run the search
outcome   what the search found, as a result with a dispatch or without
notes     what a user should know of that result, beyond what the search said
verify    all of a result again, from its inputs. It imports no optimiser
"""
