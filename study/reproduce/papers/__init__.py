"""What each paper claims. docs/papers/ discusses the results."""

from flowloom.study.reproduce.claims import Paper
from flowloom.study.reproduce.papers import (
    ai_fabrics,
    conweave,
    dahu,
    hedera,
    later,
    localflow,
    micetrap,
    mincost,
)

__all__ = ["PAPERS", "Paper"]

PAPERS = {
    "localflow": localflow.PAPER,
    "dahu": dahu.PAPER,
    "hedera": hedera.PAPER,
    "mincost": mincost.PAPER,
    "micetrap": micetrap.PAPER,
    "conga": later.CONGA,
    "drill": later.DRILL,
    "hula": later.HULA,
    "adaptive": later.ADAPTIVE,
    "ultra-ethernet": ai_fabrics.ULTRA_ETHERNET,
    "reps": ai_fabrics.REPS,
    "conweave": conweave.PAPER,
}
