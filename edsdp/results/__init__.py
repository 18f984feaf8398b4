"""A result: its data, what it claims, its folder and its faces.

data         `ResultData`, the fields and the columns of each table
tables       a point of a problem as those tables; `voltages` has them as limits see them
claims       the gap, the status and the details, which a solve and a check compute alike
conditions   what a bound takes as given
replay       the script with which plain OpenDSS reproduces a result
comparison   whether saved tables and scripts agree with recomputed ones
folder       the result's folder, on `files` that are written whole and `csv` tables
old_notes    codes for the notes of formats that had none
display      the summary for a terminal or a notebook
report       the web page. It draws with `edsdp.plot`, which reads `data`
result       `Result`, which adds the folder and the faces to the data
"""
