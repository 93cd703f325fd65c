"""What a study varies, read back from its header."""

from typing import Any

import numpy as np

from jaxident.studies.specification.description import Header

AXES = ("system", "noise", "schedule", "method")


def places(header: Header) -> dict[str, list[int]]:
    """Each cell's number along each of the grid's `AXES`."""
    given = header.specification
    schedules = given.get("times") or given["samples"]
    shape = tuple(map(len, (header.systems, given["noise"], schedules, given["methods"])))
    numbers = np.unravel_index(np.arange(len(header.cells)), shape)
    return {axis: each.tolist() for axis, each in zip(AXES, numbers, strict=True)}


def cell_designs(header: Header) -> list[dict[str, Any]]:
    """For each cell, what tells its system and its listed times from the others'."""
    systems, at = system_labels(header), places(header)
    compares = len(header.specification.get("times", ())) > 1
    return [
        systems[system] | ({"schedule": schedule} if compares else {})
        for system, schedule in zip(at["system"], at["schedule"], strict=True)
    ]


def factors(header: Header) -> list[dict[str, Any]]:
    """For each cell, the value of all that the study was asked to vary. Tuned settings are not."""
    given, at = header.specification, places(header)
    noises = differing([_flat(each, "noise ") for each in given["noise"]])
    methods = differing([_flat(each, "") for each in given["methods"]])
    rows = []
    for number, (cell, design) in enumerate(zip(header.cells, cell_designs(header), strict=True)):
        noise, method = noises[at["noise"][number]], methods[at["method"][number]]
        noise = noise if len(noise) == 1 else {"noise": cell.noise}
        samples = {} if "times" in given else {"samples": cell.samples}
        named = {"method" if key == "name" else key: value for key, value in method.items()}
        rows.append(design | samples | noise | named)
    rows = differing(rows)
    return rows if rows[0] else [{"cell": number} for number in range(len(rows))]


def _flat(table: dict[str, Any], prefix: str) -> dict[str, Any]:
    flat = {}
    for key, value in table.items():
        name = prefix + key
        flat |= _flat(value, f"{name} ") if isinstance(value, dict) else {name: value}
    return flat


def system_labels(header: Header) -> list[dict[str, Any]]:
    """The numbers in which the systems differ, and their place in the list if that is not all."""
    rows = [
        {f"true {name}": value for name, value in system["parameters"].items()}
        | {"duration": system["duration"]}
        | {
            f"{key.replace('_', ' ')} of {name}": value
            for key in ("spread", "process_noise")
            for name, value in system.get(key, {}).items()
        }
        for system in header.systems
    ]
    rows = differing(rows, 0.0)
    texts = {repr(system["equation"]) for system in header.systems}
    if len(texts) > 1 or len({tuple(row.values()) for row in rows}) < len(rows):
        return [{"system": number} | row for number, row in enumerate(rows)]
    return rows


def differing(rows: list[dict[str, Any]], absent: Any = None) -> list[dict[str, Any]]:
    """The `rows` with only the keys whose values are not all equal."""
    keys = dict.fromkeys(key for row in rows for key in row)
    keys = [k for k in keys if any(row.get(k, absent) != rows[0].get(k, absent) for row in rows)]
    return [{key: row.get(key, absent) for key in keys} for row in rows]
