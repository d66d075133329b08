"""Digest lists, their timers and their acknowledgements (section 9.8)."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterator

from finsy.proto import p4i, p4r

from flowloom.switch.p4runtime.status import Code, RequestError, encode_value, invalid
from flowloom.switch.pipeline import Pipeline

_LONGEST_LIST = 4096

_Samples = list[tuple[int, ...]]


class DigestStream:
    def __init__(
        self,
        info: p4i.Digest,
        pipeline: Pipeline,
        send: Callable[[p4r.StreamMessageResponse], None],
    ) -> None:
        self._info, self._pipeline, self._send = info, pipeline, send
        self._learned = pipeline.program.learn_lists[info.preamble.name]
        self._config: p4r.DigestEntry.Config | None = None
        self._waiting: _Samples = []
        self._flush_timer: asyncio.TimerHandle | None = None
        self._unacknowledged: dict[int, tuple[_Samples, asyncio.TimerHandle]] = {}
        self._list_ids = itertools.count(1)

    def write(self, kind: int, request: p4r.DigestEntry) -> None:
        if kind == p4r.Update.INSERT and self._config is not None:
            raise RequestError(Code.ALREADY_EXISTS, "the digest is enabled; modify it")
        if kind != p4r.Update.INSERT and self._config is None:
            raise RequestError(Code.NOT_FOUND, "the digest is not enabled; insert it")
        if kind == p4r.Update.DELETE:
            self.disable()
            return
        config = request.config
        limits = (config.max_timeout_ns, config.max_list_size, config.ack_timeout_ns)
        if not request.HasField("config") or min(limits) < 0:
            raise invalid("a digest entry needs a config without negative values")
        if self._config is None:
            self._pipeline.enable_digest(self._learned, True)
        self._config = config

    def read(self) -> Iterator[p4r.Entity]:
        if self._config is not None:
            entry = p4r.DigestEntry(digest_id=self._info.preamble.id, config=self._config)
            yield p4r.Entity(digest_entry=entry)

    def disable(self) -> None:
        for list_id in list(self._unacknowledged):
            self.acknowledge(list_id)
        self._config, self._waiting = None, []
        self._pipeline.enable_digest(self._learned, False)

    def collect(self) -> None:
        """Takes what the data plane has noted, and sends the lists that are due."""
        if self._config is None:
            return
        self._waiting += self._pipeline.take_digests(self._learned)
        longest = min(self._config.max_list_size or _LONGEST_LIST, _LONGEST_LIST)
        while len(self._waiting) >= longest or (self._waiting and not self._config.max_timeout_ns):
            self._flush(longest)
        if self._waiting and self._flush_timer is None:
            delay = self._config.max_timeout_ns / 1e9
            self._flush_timer = asyncio.get_running_loop().call_later(delay, self._flush, longest)

    def _flush(self, longest: int) -> None:
        if self._flush_timer is not None:
            self._flush_timer.cancel()
            self._flush_timer = None
        samples, self._waiting = self._waiting[:longest], self._waiting[longest:]
        if not samples or self._config is None:
            return
        digest = p4r.DigestList(
            digest_id=self._info.preamble.id, list_id=next(self._list_ids), timestamp=time.time_ns()
        )
        for sample in samples:
            data = digest.data.add()
            if self._info.type_spec.HasField("bitstring"):
                data.bitstring = encode_value(sample[0])
                continue
            fields = data.tuple if self._info.type_spec.HasField("tuple") else data.struct
            for value in sample:
                fields.members.add(bitstring=encode_value(value))
        timer = asyncio.get_running_loop().call_later(
            self._config.ack_timeout_ns / 1e9, self.acknowledge, digest.list_id
        )
        self._unacknowledged[digest.list_id] = (samples, timer)
        self._send(p4r.StreamMessageResponse(digest=digest))

    def acknowledge(self, list_id: int) -> None:
        """An acknowledgement that comes after its timeout is no error."""
        if list_id in self._unacknowledged:
            samples, timer = self._unacknowledged.pop(list_id)
            timer.cancel()
            for sample in samples:
                self._pipeline.forget_digest(self._learned, sample)
