"""What a simulated observation holds, and the named presets."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from stochcal.config import Count, GainType, NonNegative, Positive

Preset = Literal[
    "micro", "tiny", "demo", "subband", "paper", "faint", "wrapped", "many", "long",
    "ionosphere", "survey", "survey-raw", "survey-low", "survey-fine",
]  # fmt: skip
Whole = Annotated[int, Field(ge=0)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Finite = Annotated[float, Field(allow_inf_nan=False)]

_CLEAN = {"unmodelled": 0, "rfi_baselines": 0.0}
_PAPER = {"stations": 62, "subbands": 8, "channels": 64, "unmodelled": 150}
_SUBBAND = _PAPER | {"subbands": 1, "slots": 60}
_MILD = {"gain_mean": 1.0, "gain_scatter": 0.2}
_PHYSICAL = {
    **{"gain_mean": 1.0, "gain_scatter": 0.0, "gain_spectrum": 0.0, "gain_slots": 1},
    **{"subbands": 1, "contiguous": True, "low_mhz": 120.0, "high_mhz": 168.0, "slot_seconds": 8.0},
    **{"diffractive_km": 10.0, "precalibrated": True, "beam_error": 0.08, "flagged": 0.05},
    **{"bandpass": 0.0, "rfi_baselines": 0.0, "field_deg": 5.0, "array_radius_km": 30.0},
}
_SURVEY = {
    **_PHYSICAL,
    **{"stations": 48, "channels": 64, "slots": 60, "directions": 10, "sources": 3, "noise": 0.8},
    **{"unmodelled": 200, "unmodelled_min_jy": 0.002, "unmodelled_max_jy": 0.02},
}

PRESETS: dict[str, dict[str, Any]] = {
    "micro": {"stations": 7, "subbands": 1, "channels": 8, "slots": 10, "directions": 1}
    | {"noise": 0.01, "bandpass": 0.0, **_MILD, **_CLEAN},
    "tiny": {},
    "demo": {"stations": 32, "unmodelled": 40, "array_radius_km": 3.0, "field_deg": 4.0, **_MILD},
    "subband": {**_SUBBAND},
    "paper": {**_PAPER},
    "faint": {**_PAPER, **_CLEAN, "noise": 10.0},
    "wrapped": {**_PAPER, "clock_ns": 50.0},
    "many": {**_SUBBAND, "directions": 10, "sources": 5, "gain_slots": 30},
    "long": {**_SUBBAND, "directions": 1, "slots": 300, "gain_slots": 300, "unmodelled": 0},
    "ionosphere": {**_PHYSICAL, "stations": 14, "slots": 12, "unmodelled": 0},
    "survey": {**_SURVEY},
    "survey-raw": {**_SURVEY, "directions": 3, "noise": 0.25, "precalibrated": False}
    | {"clock_ns": 60.0, "receiver_error": 0.2, "cable_ripple": 0.05, "rm_per_tecu": 0.3}
    | {"unmodelled_min_jy": 0.0005, "unmodelled_max_jy": 0.005},
    "survey-low": {**_SURVEY, "stations": 38, "directions": 4, "noise": 3.0}
    | {"low_mhz": 40.0, "high_mhz": 72.0, "slot_seconds": 4.0},
    "survey-fine": {**_SURVEY, "stations": 32, "directions": 6, "unmodelled": 50, "noise": 3.0}
    | {"subbands": 8, "channels": 32, "contiguous": False, "slots": 120, "slot_seconds": 1.0},
}
"""How each preset differs from the defaults of `Scenario`."""


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class _Telescope(_Part):
    """The array and what it records."""

    stations: Annotated[int, Field(ge=2, le=4096)] = Field(default=20, description="Stations.")
    array_radius_km: Annotated[float, Field(gt=0, le=1000)] = Field(
        default=10.0, description="Distance of the farthest stations from the centre."
    )
    subbands: Count = Field(default=4, description="Subbands, one MS each.")
    low_mhz: Positive = Field(default=115.0, description="Centre of the first subband.")
    high_mhz: Positive = Field(
        default=185.0, description="Centre of the last subband. A lone subband lies half-way."
    )
    channels: Count = Field(default=16, description="Channels in a subband.")
    channel_khz: Positive = Field(default=3.0, description="Width of a channel.")
    contiguous: bool = Field(
        default=False,
        description="Fill the band from --low-mhz to --high-mhz with channels, without gaps.",
    )
    slots: Count = Field(default=20, description="Integrations.")
    slot_seconds: Annotated[float, Field(ge=1e-4, le=86400)] = Field(
        default=1.0, description="Length of a slot."
    )
    start: datetime = Field(
        default=datetime(2024, 1, 24, 23, 30), description="Start, in UTC unless it has a zone."
    )
    ra_deg: Finite = Field(default=123.4, description="Right ascension of the phase centre.")
    dec_deg: Annotated[float, Field(ge=-90, le=90)] = Field(
        default=48.2, description="Declination of the phase centre."
    )
    feeds: Literal["linear", "circular"] = Field(default="linear", description="Kind of feeds.")
    correlations: Literal[4, 2, 1] = Field(
        default=4, description="All correlations, the parallel hands, or the first of those."
    )
    autocorrelations: bool = Field(default=False, description="Add noise-free autocorrelations.")
    weight_spectrum: bool = Field(default=False, description="Add a WEIGHT_SPECTRUM column.")


class _Sky(_Part):
    """The sky."""

    directions: Count = Field(default=2, description="Directions, each with its own gains.")
    sources: Count = Field(default=1, description="Point sources in a direction.")
    flux: tuple[Positive, ...] = Field(
        default=(), description="Jy of each direction at 150 MHz. By default 3, 3/2, 3/3 and so on."
    )
    spectral_index: Annotated[float, Field(ge=-10, le=10)] = Field(
        default=-0.7, description="Spectral index of every source."
    )
    field_deg: Annotated[float, Field(ge=0, le=60)] = Field(
        default=7.0, description="Side of the square field. 0 is the phase centre."
    )
    unmodelled: Whole = Field(default=20, description="Weak sources left out of the sky model.")
    unmodelled_min_jy: Positive = Field(default=0.01, description="Flux of the weakest of those.")
    unmodelled_max_jy: Positive = Field(default=0.1, description="Flux of the brightest of those.")


class _Gains(_Part):
    """The gains."""

    gains: GainType | None = Field(
        default=None, description="Gain type. By default the fullest that the data support."
    )
    gain_slots: Count = Field(default=10, description="Slots over which the gains are constant.")
    gain_mean: NonNegative = Field(default=0.0, description="Mean of a gain's diagonal.")
    gain_scatter: NonNegative = Field(
        default=1.0, description="RMS of each element about its mean; radians for phase gains."
    )
    gain_change: Fraction = Field(
        default=0.1, description="Part of that RMS drawn anew in each interval. 1 is all of it."
    )
    gain_spectrum: NonNegative = Field(
        default=0.2, description="RMS of the gains' linear and quadratic terms across all subbands."
    )
    bandpass: Annotated[float, Field(ge=0, le=1)] = Field(
        default=0.01, description="RMS of each subband's smooth bandpass, as a fraction."
    )
    clock_ns: NonNegative = Field(default=0.0, description="RMS of the stations' clock errors.")
    scale: Annotated[float, Field(ge=1e-20, le=1e20)] = Field(
        default=1.0, description="Factor on the data, but not on the sky model."
    )


class _Physics(_Part):
    """Physical effects, which multiply the gains."""

    diffractive_km: Positive | None = Field(
        default=None,
        description="Add an ionosphere whose phase at 150 MHz differs by 1 rad RMS over this "
        "distance. 20 is calm and 3 is a storm.",
    )
    wind_m_s: NonNegative = Field(default=100.0, description="Speed at which it drifts.")
    rm_per_tecu: Finite = Field(
        default=0.0, description="Its Faraday rotation, in rad/m² for each TECU."
    )
    precalibrated: bool = Field(
        default=False,
        description="Take out the ionosphere towards the phase centre, as a direction-independent "
        "calibration would.",
    )
    fast_rm: NonNegative = Field(
        default=0.0,
        description="RMS, in rad/m², of a further Faraday rotation that swings at each station.",
    )
    fast_rm_seconds: Positive = Field(default=60.0, description="Typical period of that swing.")
    receiver_error: Fraction = Field(
        default=0.0,
        description="RMS of the logarithm of each receptor's amplitude. Any value above 0 also "
        "gives each a random phase.",
    )
    cable_ripple: Fraction = Field(
        default=0.0, description="Amplitude of a reflection in each receptor's cable."
    )
    beam_error: NonNegative = Field(
        default=0.0, description="RMS of a slow error for each receptor and direction."
    )


class _Noise(_Part):
    """Noise and interference, relative to the RMS of the modelled signal."""

    noise: NonNegative = Field(default=0.1, description="RMS of the Gaussian noise.")
    rfi_baselines: Fraction = Field(
        default=0.1, description="Share of baselines with interference."
    )
    narrow_rfi: Whole = Field(
        default=3, description="Narrow, brief events on each of those in every 20 slots."
    )
    narrow_rfi_amplitude: Positive = Field(default=20.0, description="Their typical amplitude.")
    broad_rfi: Whole = Field(default=1, description="Broad, long events, likewise.")
    broad_rfi_amplitude: Positive = Field(default=0.3, description="Their typical amplitude.")
    flagged: Fraction = Field(default=0.0, description="Share of samples flagged at random.")


class Scenario(_Noise, _Physics, _Gains, _Sky, _Telescope):
    """An observation to simulate, such as `Scenario(preset="paper", slots=1200)`."""

    preset: Preset = Field(
        default="tiny", description="Named scenario, which replaces the defaults shown here."
    )
    seed: Whole = Field(default=1, description="Seed of everything random.")

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return PRESETS.get(str(values.get("preset")), {}) | values

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.flux and len(self.flux) != self.directions:
            raise ValueError(
                f"--flux is given {len(self.flux)} times for {self.directions} directions. "
                "Give it once for each."
            )
        if self.low_mhz > self.high_mhz:
            raise ValueError("--low-mhz is above --high-mhz. Swap them.")
        if self.contiguous:
            if self.low_mhz == self.high_mhz:
                raise ValueError("A contiguous band needs --high-mhz above --low-mhz.")
            if self.channel_khz != _Telescope.model_fields["channel_khz"].default:
                raise ValueError(
                    "The channels of a contiguous band are as wide as it takes to fill it. Leave "
                    "out --channel-khz, or give --no-contiguous."
                )
        elif self.channels * self.channel_khz / 2e3 >= self.low_mhz:
            raise ValueError("The first subband reaches 0 Hz. Raise --low-mhz, or narrow it.")
        if self.unmodelled_min_jy > self.unmodelled_max_jy:
            raise ValueError("--unmodelled-min-jy is above --unmodelled-max-jy. Swap them.")
        if self.gain_mean == self.gain_scatter == 0 and "phase" not in self.gain_type:
            raise ValueError("The gains would be zero. Set --gain-mean 1 for perfect gains.")
        if self.rm_per_tecu and not self.diffractive_km:
            raise ValueError("--rm-per-tecu needs an ionosphere. Give --diffractive-km too.")
        return self

    @property
    def channel_hz(self) -> float:
        """The width of a channel."""
        if self.contiguous:
            return 1e6 * (self.high_mhz - self.low_mhz) / (self.subbands * self.channels)
        return 1e3 * self.channel_khz

    @property
    def gain_type(self) -> GainType:
        """`gains`, with its default filled in."""
        fullest: dict[int, GainType] = {4: "full", 2: "diagonal", 1: "scalar"}
        return self.gains or fullest[self.correlations]


def is_physical(scenario: Scenario) -> bool:
    """Whether any physical effect multiplies the gains."""
    effects = ("diffractive_km", "fast_rm", "receiver_error", "cable_ripple", "beam_error")
    return any(getattr(scenario, name) for name in effects)


def stored_fields(scenario: Scenario) -> dict[str, Any]:
    """The scenario as JSON, less the unused fields that version 0.1.0 would refuse."""
    unused = {
        name
        for name in (*_Physics.model_fields, "contiguous", "flagged")
        if name not in PRESETS[scenario.preset]
        and getattr(scenario, name) == Scenario.model_fields[name].default
    }
    return scenario.model_dump(mode="json", exclude=unused)
