"""The entries of the quality log, one for each quick check and calibration, and what is unusual in them."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ulfd.errors import name_some
from ulfd.remote.messages import Json
from ulfd.remote.quality import MEASURES

# A value is compared with at most so many earlier ones, and with none until there are a few.
_FEWEST_EARLIER, _MOST_EARLIER = 3, 100
# In standard deviations of the earlier values.
_OUTLYING = 4.0
# A channel's noise is unusual if its ratio to that of like channels has changed by this factor.
_CHANNEL_FACTOR = 1.5


class _Change(NamedTuple):
    """The least change that matters: an `amount`, or a `share` of the usual value. `sign` is that of a change for the
    worse, or 0 if both are.
    """

    sign: int
    amount: float = 0.0
    share: float = 0.0


# However steady a scanner is, a smaller change than these does no harm. A fifth more noise or less SNR costs half as
# many shots again. The drift is half the usual tolerance. The Larmor frequency's share is about 1 mm along the readout.
_LEAST = {
    "noise_t_per_root_hz": _Change(1, share=0.2),
    "noise_level": _Change(1, share=0.2),
    "snr_cost": _Change(1, amount=0.1),
    "larmor_hz": _Change(0, share=0.002),
    "snr": _Change(-1, share=0.2),
    "drift_m": _Change(1, amount=0.25e-3),
}


def check_entry(result: Json, noise: Json | None) -> Json:
    """The entry for a quick check's `result`, with the description of the `noise` that it measured."""
    outcome = result["state"] if result["state"] != "done" else "problem" if result["problems"] else "passed"
    return _measurements(result.get("room"), noise, result.get("channel_faults", ())) | {
        "id": result["id"],
        "kind": "check",
        "time": result["time"],
        "label": result["label"],
        "outcome": outcome,
        "message": result.get("message") or " ".join(result["problems"]),
        "larmor_hz": result.get("larmor_hz"),
        "offset_hz": result.get("offset_hz"),
    }


def calibration_entry(document: Json, label: str, larmor_hz: float | None, noise: Json | None) -> Json:
    """The entry for a calibration's `document`, with its scan's `label`, measured frequency and `noise`, if known."""
    nominal, fit = document.get("sequence", {}).get("larmor_hz"), document["fit"] if document["accepted"] else {}
    return _measurements(document.get("room"), noise, document["channel_faults"]) | {
        "id": document["id"],
        "kind": "calibration",
        "time": datetime.fromisoformat(document["created"]).timestamp(),
        "label": label,
        "outcome": "accepted" if document["accepted"] else "rejected",
        "message": " ".join(document["reasons"]),
        "larmor_hz": larmor_hz,
        "offset_hz": larmor_hz - nominal if larmor_hz and nominal else None,
        "snr": fit.get("snr"),
        "drift_m": document["drift_from_previous_m"],
        "predicted_error_m": document["predicted_error_m"],
        "shots": document["shots"],
    }


def _measurements(room: Json | None, noise: Json | None, faults: Sequence[Json]) -> Json:
    room, names, levels = room or {}, noise["channels"] if noise else [], np.array(noise["levels"] if noise else [])
    areas = noise and noise["pickup_areas_m2"]

    def by_channel(values: Sequence[float] | np.ndarray) -> dict[str, float]:
        return {name: float(f"{value:.4g}") for name, value in zip(names, values, strict=True) if np.isfinite(value)}

    kept = ("kind", "frequency_hz", "over_noise", "snr_cost")
    return dict.fromkeys(("snr", "drift_m", "predicted_error_m", "shots")) | {
        "noise_t_per_root_hz": room.get("noise_t_per_root_hz"),
        "noise_level": float(np.median(finite)) if (finite := levels[np.isfinite(levels)]).size else None,
        "snr_cost": room.get("snr_cost"),
        "disturbances": [{key: each[key] for key in kept} for each in room.get("disturbances", ())],
        "channel_noise": by_channel(levels / np.array(areas or 1)),
        "channel_noise_in_tesla": bool(areas),
        "channel_ratios": by_channel(noise["ratios"] if noise else []),
        "faulty_channels": [fault["channel"] for fault in faults],
    }


def with_marks(entry: Json, earlier: Sequence[Json]) -> Json:
    """The `entry` with a sentence under `unusual` for each figure that stands out from those of the `earlier` entries.

    Only entries of the same kind and set-up are compared, since the others measure in another way.
    """
    alike = [each for each in earlier if (each["kind"], each["setup"]) == (entry["kind"], entry["setup"])]
    alike, unusual = alike[-_MOST_EARLIER:], {}
    for measure in MEASURES:
        value, values = entry[measure.key], [each[measure.key] for each in alike if each[measure.key] is not None]
        is_told = measure.key == "noise_level" and entry["noise_t_per_root_hz"]
        if value is None or is_told or len(values) < _FEWEST_EARLIER:
            continue
        usual, least = float(np.median(values)), _LEAST[measure.key]
        # The median deviation is not widened by the earlier unusual values.
        scatter = 1.48 * np.median(np.abs(np.subtract(values, usual)))
        worsening = least.sign * (value - usual) if least.sign else abs(value - usual)
        if worsening > max(_OUTLYING * scatter, least.amount, least.share * usual):
            unusual[measure.key] = (
                f"{measure.title} is {measure.in_words(value)}, and usually {measure.in_words(usual)}."
            )
    if channels := _changed_channels(entry, alike):
        named = name_some(f"{name} ({factor:.1f} times its usual)" for name, factor in channels.items())
        unusual["channel_noise"] = f"The noise has changed in {named}."
    return entry | {"unusual": unusual, "unusual_channels": list(channels)}


def _changed_channels(entry: Json, earlier: Sequence[Json]) -> dict[str, float]:
    """Each channel whose noise has changed, with the factor. What all channels share does not count."""
    changed = {}
    for name, ratio in entry["channel_ratios"].items():
        ratios = sorted(each["channel_ratios"][name] for each in earlier if each["channel_ratios"].get(name))
        factor = ratio / ratios[len(ratios) // 2] if len(ratios) >= _FEWEST_EARLIER else 1
        if not 1 / _CHANNEL_FACTOR < factor < _CHANNEL_FACTOR:
            changed[name] = factor
    return changed
