"""What `--tcp` can say of RoCE. An option that is None follows from the fabric: see roce.py."""

from typing import Annotated, Literal

from pydantic import Field

from flowloom.base.spec import Parameters
from flowloom.base.units import Period, Share, Size

GO_BACK_N, IRN, OUT_OF_ORDER = RECOVERIES = "gbn", "irn", "ooo"
LOSSLESS_TIMEOUT = 500  # round trips

_Time = Annotated[Period, Field(ge=1e-8, le=60)]
_Bytes = Annotated[Size, Field(lt=2**32)]
_Fraction = Annotated[Share, Field(gt=0)]


class RoceOptions(Parameters):
    recovery: Literal["gbn", "irn", "ooo"] = "gbn"
    pfc: bool | None = None  # by default, for all but IRN
    pfc_share: _Fraction = 1 / 16  # of a switch's free pool, past which it pauses an input
    kmin: _Bytes | None = None  # queued bytes between which the chance of a mark rises...
    kmax: _Bytes | None = None
    pmax: _Fraction = 0.2  # ...to this
    timeout: Annotated[Period, Field(ge=1e-6, le=60)] | None = None
    bdp_cap: bool | None = None  # on what is in flight; by default, for IRN and lossy `ooo`
    nack_cuts: bool = True  # a NACK for an early packet is a congestion notice too

    @property
    def has_pfc(self) -> bool:
        return self.recovery != IRN if self.pfc is None else self.pfc

    @property
    def caps_flight(self) -> bool:
        usual = self.recovery == IRN or (self.recovery == OUT_OF_ORDER and not self.has_pfc)
        return usual if self.bdp_cap is None else self.bdp_cap

    @property
    def has_telemetry(self) -> bool:
        return False


class RoceFileOptions(RoceOptions):
    """For a user's congestion control."""

    telemetry: bool = False

    @property
    def has_telemetry(self) -> bool:
        return self.telemetry


class DcqcnOptions(RoceOptions):
    alpha_period: _Time | None = None
    cut_period: _Time | None = None
    rise_period: _Time | None = None
    step: _Fraction = 0.0004  # of the link's rate, as are the other steps
    fast_step: _Fraction = 0.001


class HpccOptions(RoceOptions):
    target: _Fraction = 0.95
    stages: Annotated[int, Field(ge=0, le=100)] = 0
    step: _Fraction = 0.0004

    @property
    def has_telemetry(self) -> bool:
        return True


class TimelyOptions(RoceOptions):
    low: _Time | None = None
    high: _Time | None = None
    step: _Fraction = 0.001
    fast_step: _Fraction = 0.005
