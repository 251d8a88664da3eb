"""Places on the Earth, and angles from casacore's measures to check our own against."""

import numpy as np
from casacore.measures import measures


def quantities(unit, *values):
    return [f"{float(value)!r}{unit}" for value in values]


def site(count, metres=300.0, latitude=0.9, seed=0):
    """(station, 3) ITRF positions, scattered about a place at this latitude."""
    middle = 6.37e6 * np.array([np.cos(latitude), 0, np.sin(latitude)])
    places = middle + np.random.default_rng(seed).normal(0, metres, (count, 3))
    return places * 6.37e6 / np.linalg.norm(places, axis=1, keepdims=True)


def convert(angles, frame, target):
    tool = measures()
    found = tool.measure(tool.direction(frame, *quantities("rad", *angles)), target)
    return found["m0"]["value"], found["m1"]["value"]


def observer(position, time):
    tool = measures()
    tool.do_frame(tool.position("ITRF", *quantities("m", *position)))
    tool.do_frame(tool.epoch("UTC", *quantities("s", time)))
    return tool


def horizontal(position, time, direction):
    """Azimuth and elevation of a J2000 direction."""
    tool = observer(position, time)
    found = tool.measure(tool.direction("J2000", *quantities("rad", *direction)), "AZELGEO")
    return found["m0"]["value"], found["m1"]["value"]


def feed_angle(position, time, direction, mount="ALT-AZ"):
    """The position angle of a mount's fixed axis, with what a Nasmyth focus or a waveguide adds."""
    if mount == "EQUATORIAL":
        return 0.0
    tool = observer(position, time)
    axis = tool.direction("AZELGEO", *(("270deg", "0deg") if mount == "X-Y" else ("0deg", "90deg")))
    source = tool.direction("J2000", *quantities("rad", *direction))
    angle = tool.posangle(source, tool.measure(axis, "J2000")).get_value("rad")
    azimuth, elevation = horizontal(position, time, direction)
    hand = {"-R": 1, "-L": -1}.get(mount[-2:], 0)
    return angle + hand * (elevation - azimuth * ("BWG" in mount))


def baselines(positions, time, direction, frame="J2000"):
    """(station, 3) each station's u, v and w towards a direction, both in `frame`."""
    tool = observer(positions[0], time)
    tool.do_frame(tool.direction(frame, *quantities("rad", *direction)))
    sin, cos = np.sin(direction), np.cos(direction)
    axes = np.array(
        [
            [-sin[0], cos[0], 0],
            [-sin[1] * cos[0], -sin[1] * sin[0], cos[1]],
            [cos[1] * cos[0], cos[1] * sin[0], sin[1]],
        ]
    )
    found = [np.zeros(3)]
    for offset in positions[1:] - positions[0]:
        vector = tool.measure(tool.baseline("ITRF", *quantities("m", *offset)), frame)
        found.append(axes @ tool.expand(vector)["xyz"].get_value("m"))
    return np.array(found)
