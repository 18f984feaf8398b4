"""What the reproduction found, in words and pictures that follow from the runs of this build."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from matplotlib.figure import Figure

from book.tools import measures
from book.tools.days import ON_THE_RELAXATION, Day, Judged, Survey
from book.tools.page import literal
from edsdp import Result, plot
from edsdp.study import CLAIMS, FAILS, HOLDS, LIMIT, PARTLY, UNTESTED, VARIABLE, hours

OPTIMAL_GAP = 1e-5
"""The gap within which a dispatch counts as the global optimum, as for the status ``optimal``."""

RANK, OPTIMUM, DEAR, HOURS, PEAK, HELD_BACK, TIGHT, VEHICLES, NODE_9, MAJORITY, DROPS, NEAR_ONE = (
    CLAIMS
)

_SECTIONS = {
    "[The relaxation](study/model.ipynb)": (RANK, OPTIMUM),
    "[Figure 1: the feeder](study/feeder.ipynb)": (
        "Its node numbers and load models are our reading."
    ),
    "[Figure 2: loads and prices](study/loads.ipynb)": "The paper's data were not to be had.",
    "[Figure 3: power supplied](study/supply.ipynb)": (DEAR, HOURS, PEAK, HELD_BACK),
    "[Figure 4: elastic demand](study/elastic.ipynb)": (VEHICLES, NODE_9),
    "[Figure 5: power factor](study/power-factor.ipynb)": (TIGHT, MAJORITY, DROPS, NEAR_ONE),
}
"""The parts of the paper's study, each with its claims, or a remark if it only shows inputs."""


def standing(day: Day) -> str:
    """What the relaxation gave for the run with the PF limit, and what is proved of it."""
    run = day.run()
    proof = day.proved.run()
    words = [f"The day costs \\${run.cost:,.2f}, and an AC power flow confirms its dispatch."]
    if (value := run.details.get("relaxation_value")) is None:
        words.append(
            "" if day.method == "auto" else "The solver gave no value for the paper's relaxation."
        )
    elif run.details["relaxation_exact"]:
        words.append("The paper's relaxation is exact here.")
    else:
        above = measures.above_rank_one(run)
        rank = (
            f"its rank is above one from {hours(run.scenario, above)}, and " if above.any() else ""
        )
        words.append(
            f"The paper's relaxation is not exact here: {rank}its value is \\${value:,.2f}."
        )
    bound = max(
        (each.lower_bound for each in (run, proof) if each.lower_bound is not None), default=None
    )
    if bound is None:
        words.append("No bound on the cost was proved.")
    elif run.cost - bound <= OPTIMAL_GAP * run.slots.cost.abs().sum():
        words.append("The package's own proof shows that the dispatch is the global optimum.")
    else:
        words.append(f"No dispatch costs less than \\${bound:,.2f}.")
    return " ".join(filter(None, words))


def answer(survey: Survey) -> str:
    """Whether the paper reproduced: three short paragraphs of Markdown."""
    calm = survey.calm.claims.verdict
    counts = survey.counts
    tested = (calm != UNTESTED).sum()
    held = (calm == HOLDS).sum()
    always = ((counts.held == counts.tested) & (counts.tested > 0)).sum()
    is_inexact = any(day.claims.verdict[RANK] == FAILS for day in survey.days)
    if held == tested and counts.held.equals(counts.tested):
        headline = "Yes"
    elif held > tested / 2:
        headline = "Mostly, but its relaxation is not always exact" if is_inexact else "Mostly"
    else:
        headline = "With these inputs, only in part" if held else "Not with these inputs"
    first = [
        f"**{headline}.**",
        f"Without load noise, {held} of {tested} claims hold in full, "
        f"and {(calm == PARTLY).sum()} in part.",
    ]
    if survey.noisy:
        most = (counts.held > counts.tested / 2).sum()
        first.append(
            f"With the paper's noise, {most} hold on most days, and {always} of those on every day."
        )
    return "\n\n".join(
        filter(None, [" ".join(first), _relaxation_gave(survey), _was_proved(survey)])
    )


def _relaxation_gave(survey: Survey) -> str:
    """How often the relaxation had rank one, and the most by which it fell short."""
    if not survey.calm.relaxed:
        return ""
    rank = survey.counts.loc[RANK]
    is_one = survey.calm.claims.verdict[RANK] == HOLDS
    calm = (
        "gave rank one in every slot of the noise-free day"
        if is_one
        else "missed rank one without noise"
    )
    noisy = (
        f" With noise, it gave rank one throughout on {rank.held} of {rank.tested} days."
        if rank.tested
        else ""
    )
    worst = _worst_gap(survey.days)
    short = (
        f" Its value fell up to {worst:.2%} short of the true cost." if worst > OPTIMAL_GAP else ""
    )
    return f"**The paper's relaxation** {calm}.{noisy}{short}"


def _was_proved(survey: Survey) -> str:
    """How many runs the package's own proof settled."""
    statuses = [run.status for day in survey.days for run in day.runs.values()]
    proved = statuses.count("optimal")
    count = "all" if proved == len(statuses) else f"{proved} of the"
    words = [
        "**This package's [own proof](beyond/proof.ipynb)** does not need rank one.",
        f"It shows that the dispatch is the global optimum in {count} {len(statuses)} runs.",
    ]
    if refused := [run.status for run in survey.refused.values()]:
        words.append(
            f"The noise leaves no dispatch on {len(refused)} of "
            f"{len(refused) + len(survey.noisy)} days,"
        )
        infeasible = refused.count("infeasible")
        words.append(
            "which it proves too."
            if infeasible == len(refused)
            else f"and it proves that of {infeasible}."
        )
    return " ".join(words)


def _worst_gap(days: Iterable[Judged]) -> float:
    """The largest share of the cost by which the relaxation fell short in any of its runs."""
    return max(
        (run.details.get("relaxation_gap", 0) for day in days for run in day.relaxed.values()),
        default=0,
    )


def _at_floor(slots: Iterable[tuple[Result, np.ndarray]], words: str) -> str:
    """The `words`, if the lower voltage limit binds in most of the marked slots of these runs."""
    binds = np.concatenate([measures.at_voltage_floor(run)[marked] for run, marked in slots])
    return (
        f"{words} (seen in {binds.sum()} of {binds.size} such slots)."
        if binds.sum() > binds.size / 2
        else ""
    )


def _why_rank(days: list[Judged]) -> str:
    """An invented current pays where it lifts a voltage off its lower limit."""
    above = [(run, measures.above_rank_one(run)) for day in days for run in day.relaxed.values()]
    return _at_floor(
        above, "The rank is higher where an invented current lifts a voltage off its lower limit"
    )


def _why_optimum(days: list[Judged]) -> str:
    """A relaxation of higher rank gives only a bound."""
    return f"With a higher rank it gives only a lower bound, up to {_worst_gap(days):.2%} too low."


def _why_hours(days: list[Judged]) -> str:
    """The generators follow the prices, which are not the paper's."""
    if any(day.claims.verdict[DEAR] != HOLDS for day in days):
        return ""
    scenario = days[0].runs[LIMIT].scenario
    return f"Our prices are above their cost from {hours(scenario, measures.dear(scenario))}."


def _why_slack(days: list[Judged]) -> str:
    """Something else stops the generators on a phase before the PF limit does."""
    slack = full = sagging = 0
    for run in (day.runs[LIMIT] for day in days):
        loose = ~measures.at_pf_limit(run).to_numpy() & measures.running(run)[:, None]
        at_rating = measures.at_rating(run).to_numpy()
        slack += loose.sum()
        full += (loose & at_rating).sum()
        sagging += (loose & ~at_rating & measures.at_voltage_floor(run)[:, None]).sum()
    if full + sagging <= slack / 2:
        return ""
    return (
        "Where it is slack, that phase's generators are at their rating "
        f"({full / slack:.0%} of cases)"
        f" or a voltage is at its lower limit ({sagging / slack:.0%})."
    )


def _why_vehicles(days: list[Judged]) -> str:
    """Load on one phase can lift the voltage of another, which is worth more than cheap energy."""
    runs = [day.runs[LIMIT] for day in days]
    outside = [
        (run, measures.drawing(run, "634") & (run.scenario.window("02:00", "05:00") < 1))
        for run in runs
    ]
    return _at_floor(
        outside, "A voltage at its lower limit can make load on another phase cheaper still"
    )


def _why_node_9(days: list[Judged]) -> str:
    """The bus cannot take all the energy in one hour."""
    hour = [
        (day.runs[LIMIT], day.runs[LIMIT].scenario.window("08:00", "09:00") > 0) for day in days
    ]
    return _at_floor(
        hour, "The lower voltage limit binds in that hour, so part of the energy waits"
    )


def _why_near_one(days: list[Judged]) -> str:
    """The share is close to a half, and a slot with no flow counts against it."""
    factors = np.array([measures.substation_power_factor(day.runs[VARIABLE]) for day in days])
    near = (factors >= measures.NEAR_UNITY).mean()
    idle = np.isnan(factors).mean()
    if near + idle <= 0.5:
        return ""
    return (
        f"Where not, it is near one {near:.0%} of the time. For another {idle:.0%} no power flows."
    )


_REASONS: dict[str, Callable[[list[Judged]], str]] = {
    RANK: _why_rank,
    OPTIMUM: _why_optimum,
    HOURS: _why_hours,
    TIGHT: _why_slack,
    VEHICLES: _why_vehicles,
    NODE_9: _why_node_9,
    NEAR_ONE: _why_near_one,
}
"""Each takes the days on which its claim fails, and gives a cause only if they bear it out."""


def why_not(survey: Survey, claim: str) -> str:
    """The cause of a claim's failures or, if none is known, what the first such day showed."""
    days = [day for day in survey.days if day.claims.verdict[claim] not in (HOLDS, UNTESTED)]
    if not days:
        return ""
    return (claim in _REASONS and _REASONS[claim](days)) or literal(days[0].claims.found[claim])


def _share(survey: Survey, claim: str) -> str:
    """The share of the noisy days on which a claim holds, above the count."""
    held, tested = survey.counts.loc[claim]
    partly = (survey.verdicts.loc[claim] == PARTLY).sum()
    count = f"partly on {partly}" if partly and not held else f"{held} of {tested}"
    return f"{held / tested:.0%}<br>*{count}*" if tested else ""


def verdict_table(survey: Survey) -> str:
    """Each figure and claim in Markdown, with its verdicts, and the reason if it fails."""
    rows = [
        ("the paper's figure or claim", "no noise", "holds on noisy days"),
        (":--", ":--", "--:"),
    ]
    for section, claims in _SECTIONS.items():
        if isinstance(claims, str):
            rows.append((f"**{section}**<br>*{claims}*", "redrawn", ""))
            continue
        rows.append((f"**{section}**", "" if claims == ON_THE_RELAXATION else "redrawn", ""))
        for claim in claims:
            reason = why_not(survey, claim)
            share = _share(survey, claim)
            text = f"{claim}<br>*{reason}*" if reason else claim
            rows.append((text, survey.calm.claims.verdict[claim], share))
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def verdict_grid(survey: Survey) -> Figure:
    """The verdict on each claim, numbered as in the table, on each seeded day."""
    looks = {HOLDS: ("o", "#0072B2"), PARTLY: ("^", "#E69F00"), FAILS: ("X", "#D55E00")}
    looks["not proved"] = ("s", "#CC79A7")
    verdicts = survey.verdicts
    with plot.style():
        figure, axes = plot.figure(
            height=3.6, data=verdicts.rename_axis("claim").add_prefix("seed ")
        )
        for verdict, (marker, colour) in looks.items():
            rows, columns = np.nonzero(verdicts.eq(verdict).to_numpy())
            if rows.size:
                axes.plot(verdicts.columns[columns], rows + 1, marker, color=colour, label=verdict)
        for seed in survey.refused:
            axes.axvspan(seed - 0.4, seed + 0.4, color="#DDDDDD", linewidth=0, label="no dispatch")
        axes.set(
            xlabel="Seed",
            ylabel="Claim",
            yticks=range(1, len(CLAIMS) + 1),
            ylim=(len(CLAIMS) + 0.6, 0.4),
        )
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.margins(x=0.02)
        plot.legend(figure, 5)
    return figure
