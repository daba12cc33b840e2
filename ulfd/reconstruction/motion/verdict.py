"""Whether the head's movement was corrected well enough for the image to be trusted."""

from ulfd.limits import MAX_HEAD_MOVEMENT
from ulfd.reconstruction.motion.tracking import TrackQuality

# A navigator of which a moved head leaves more than this share unexplained.
_LOST = 0.02
# In metres: a movement of which only the lines tell may be off by this much itself.
_ROUGHLY_FOLLOWED = 2e-3
# In metres: the correction of a brief movement leaves the image off by up to a twentieth of its size.
_TOO_FAR_BRIEFLY = 0.01
# In metres: what is left of brief movements moves a part of the image by up to four times this estimate.
_MOST_UNCORRECTED = 0.15e-3
# In metres: an image is shown at one navigator's pose, and so is out of place by that one's noise.
_MOST_SHIFT_NOISE = 1e-3


def movement_warnings(quality: TrackQuality, largest: float) -> tuple[str, ...]:
    """The gravest reason, if any, to doubt the image of a head whose `largest` movement was so many metres."""
    remedy = "Steady it with cushions, and scan again."
    if quality.shift_noise > _MOST_SHIFT_NOISE:
        return (
            "The object seems to have moved, but its signal is too weak to follow that to better than "
            f"{quality.shift_noise * 1e3:.1f} mm. {remedy}",
        )
    if largest > MAX_HEAD_MOVEMENT:
        return (f"The head moved too much to be corrected, by {largest * 1e3:.0f} mm or more. {remedy}",)
    if quality.misfit > _LOST:
        return (f"No pose explains some navigators: the head moved too much, or not as a whole. {remedy}",)
    if quality.from_lines > _ROUGHLY_FOLLOWED:
        return (
            f"The head moved by about {largest * 1e3:.0f} mm, and with so few navigators that could "
            "only be corrected in part; a drifting Larmor frequency looks the same. Take a navigator after every "
            "15 lines.",
        )
    brief = quality.brief
    if brief and (brief.largest > _TOO_FAR_BRIEFLY or brief.uncorrected > _MOST_UNCORRECTED or brief.when_shown):
        when = "just at the line whose pose the image shows" if brief.when_shown else "between two navigators"
        return (
            f"The head moved briefly by about {brief.largest * 1e3:.1f} mm, {when}, and that could only be "
            f"corrected in part; a jumping Larmor frequency looks the same. {remedy}",
        )
    return ()
