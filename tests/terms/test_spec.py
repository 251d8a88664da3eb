import random

import pytest

from stochcal.errors import SettingsError
from stochcal.terms.spec import ALL, Resolution, TermSpec, parse_term


def test_every_setting_is_read():
    text = " Delay : common : time=2min : freq=1.5MHz : smooth=both : tie=CS* : tie=RS1+RS2"
    sizes = Resolution("seconds", 120), Resolution("hertz", 1.5e6)
    assert parse_term(text) == TermSpec(
        "delay", True, *sizes, True, True, (("CS*",), ("RS1", "RS2"))
    )
    assert parse_term("tec:time=1slot:freq=all") == TermSpec(
        "tec", False, Resolution("slots", 1), ALL
    )
    assert parse_term("full:time=scan:freq=4 channels").freq == Resolution("channels", 4)
    assert parse_term("diagonal:fixed=amplitude000+phase000").fixed == ("amplitude000", "phase000")


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("clock", "start with one of"),
        ("tec:time=4", "with a unit"),
        ("tec:time=0slots", "above zero"),
        ("tec:time=4channels", "4slots"),
        ("tec:freq=scan", "4channels"),
        ("tec:smooth", "smooth=time|freq|both"),
        ("tec:common=no", "not understood"),
        ("tec:tie=A+", "not understood"),
        ("tec:time=1s:time=2s", "twice"),
        ("tec:fixed=tec000:time=1s", "leave out time"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(text, advice):
    with pytest.raises(SettingsError) as caught:
        parse_term(text)
    assert repr(text) in str(caught.value)
    assert advice in str(caught.value)


def test_any_text_is_read_or_refused():
    rng, read = random.Random(0), 0
    words = [
        ":",
        ":",
        "=",
        "+",
        "time=",
        "freq=",
        "all",
        "9" * 12,
        "1e999",
        "2",
        "slots",
        "s",
        "MHz",
        "tie=",
        "\0",
    ]
    for _ in range(3000):
        try:
            spec = parse_term("tec:" + "".join(rng.choices(words, k=rng.randint(1, 4))))
        except SettingsError:
            continue
        read += 1
        assert all(
            span is None or span == ALL or 0 < span.size < 1e20 for span in (spec.time, spec.freq)
        )
    assert read
