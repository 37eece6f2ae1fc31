"""Write keys.md from the descriptions that help() and the command line show too."""

from pathlib import Path

from fl_mmimo import Problem, Scenario
from fl_mmimo.physics import keys
from fl_mmimo.physics.problem import CLIENT_CHECKS

PAGE = Path(__file__).with_name("keys.md")
HEAD = """# Keys of a scenario

<!-- docs/write_keys.py writes this page from fl_mmimo/physics/keys.py. -->

A [scenario file](files.md#the-scenario), `--set KEY=VALUE` and `Scenario(...)` take these keys, and
`fl-mmimo keys` lists them. A device's constant that is unset comes from
[`devices`](assumptions.md#devices).

A [`Problem`](allocator.md#problem) takes those marked ¹ as one number, and those marked ᴷ as one
number or one for each client.
"""


def page():
    """The page's text."""
    defaults, of_problem = keys.defaults_of(Scenario), keys.defaults_of(Problem)
    real, lines = Scenario.load("5g-phones")._changed(), [HEAD]
    for title, group in keys.GROUPS.items():
        lines += [f"## {title}\n", "| Key | Default | `5g-phones` | Meaning |", "|---|---|---|---|"]
        for key, meaning in group.items():
            each = key in CLIENT_CHECKS or key not in defaults
            mark = (" ᴷ" if each else " ¹") * (key in of_problem)
            default, value = defaults.get(key, "only in a problem"), real.get(key, "")
            lines.append(f"| `{key}`{mark} | {default} | {str(value).lower()} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
