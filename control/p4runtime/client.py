"""A P4Runtime session with one switch."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import grpc
from finsy.p4client import P4RpcStatus
from finsy.proto import p4r, p4r_grpc

from flowloom.base.errors import FlowloomError
from flowloom.base.tasks import alongside
from flowloom.control.p4runtime.election import Standing
from flowloom.topo.fabric import Endpoint

_CHANNEL_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    # A failed batch's errors arrive in the metadata, one for each update.
    ("grpc.max_metadata_size", 16 * 2**20),
    ("grpc.max_receive_message_length", 256 * 2**20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
)
_TIMEOUT = 30.0
_UPDATES_PER_WRITE = 4096
_SECONDS_PER_UPDATE = 0.002
# A digest that is dropped comes again with a later packet, and a host asks again.
_MOST_QUEUED = {"digest": 256, "packet": 1024}
_QUIET_SECONDS = 3.0
_SILENT_SECONDS = 5.0
_UNREACHED = (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.DEADLINE_EXCEEDED)
_NO_PRIMARY = grpc.StatusCode.NOT_FOUND.value[0]
# Well above the ids that people give by hand to other clients.
DEFAULT_ELECTION_ID = 1000


class SwitchError(FlowloomError):
    """A switch failed or refused a request."""

    def __init__(self, message: str, code: grpc.StatusCode | None = None) -> None:
        super().__init__(message)
        self.code = code


def open_channel(address: str, credentials: grpc.ChannelCredentials | None) -> Any:
    if credentials is None:
        return grpc.aio.insecure_channel(address, _CHANNEL_OPTIONS)
    # No certificate names a socket's path.
    named = [("grpc.ssl_target_name_override", "localhost")] * address.startswith("unix:")
    return grpc.aio.secure_channel(address, credentials, [*_CHANNEL_OPTIONS, *named])


def _number(election_id: p4r.Uint128) -> int:
    return election_id.high << 64 | election_id.low


def _causes(error: grpc.aio.AioRpcError) -> dict[int, str]:
    """Of each part of a batch that failed, by position."""
    details = P4RpcStatus.from_rpc_error(error).details
    return {n: f"{detail.canonical_code.name} {detail.message}" for n, detail in details.items()}


class Client:
    """It can connect again after `close`."""

    def __init__(
        self,
        name: str,
        endpoint: Endpoint,
        election_id: int = DEFAULT_ELECTION_ID,
        credentials: grpc.ChannelCredentials | None = None,
    ) -> None:
        self.name, self.endpoint, self._credentials = name, endpoint, credentials
        self.patience = _TIMEOUT  # seconds, for a read or a small write
        self._device_id = endpoint.device_id
        self._standing, self._election_id = Standing(election_id), p4r.Uint128(low=election_id)
        self._heard_at, self._unanswered = 0.0, 0
        self._channel: Any = None
        self._writes: set[asyncio.Task[bool]] = set()

    def _failed(self, error: grpc.aio.AioRpcError) -> SwitchError:
        # A batch's own message says only that something in it failed.
        causes = _causes(error).values()
        cause = next(iter(causes), error.details() or error.code().name)
        return SwitchError(f"switch {self.name} failed a request: {cause}", error.code())

    @contextmanager
    def _awaiting_answer(self) -> Iterator[None]:
        self._unanswered += 1
        try:
            yield
            self._heard_at = time.monotonic()
        finally:
            self._unanswered -= 1

    async def connect(
        self, timeout: float = _TIMEOUT, standing_by: Callable[[], None] | None = None
    ) -> None:
        """Waits for the switch to listen, and becomes its primary. With `standing_by`, which is
        called if another outranks us, it waits for that one to leave."""
        rank = bid = self._standing.rank
        try:
            verdict = await self.observe(bid, timeout)
        except SwitchError as error:
            if error.code != grpc.StatusCode.INVALID_ARGUMENT or standing_by is None:
                raise
            verdict = await self.observe(bid := self._standing.modest_bid(), timeout)
        while True:
            highest, code = _number(verdict.election_id), verdict.status.code
            if highest < bid and verdict.HasField("election_id"):
                pass  # it was sent before our last bid arrived
            elif not code and bid >= rank:
                return
            elif code in (0, _NO_PRIMARY) or self._standing.outranks(highest):
                await self._claim(bid := self._standing.bid_above(highest))
            elif standing_by is None:
                raise SwitchError(f"switch {self.name} has a controller with a higher election id")
            else:
                standing_by()
            verdict = await alongside(self._next_verdict(), self.watch())

    def open(self) -> None:
        """Enough for reading, which needs no election."""
        self._channel = open_channel(self.endpoint.address, self._credentials)
        self._stub: Any = p4r_grpc.P4RuntimeStub(self._channel)

    async def observe(self, bid: int, timeout: float = _TIMEOUT) -> p4r.MasterArbitrationUpdate:
        """Opens a session with this election id, and returns the switch's answer to it."""
        # Closing would cancel whoever awaits a request. Each has a deadline.
        while self._unanswered:
            await asyncio.sleep(0.05)
        await self.close()
        self.open()
        self._stream: Any = self._stub.StreamChannel(wait_for_ready=True)
        self._inbox: asyncio.Queue[p4r.StreamMessageResponse | SwitchError] = asyncio.Queue()
        self._sending = asyncio.Lock()
        # Cancelling a read would end the stream, so callers wait on a queue instead.
        self._reader = asyncio.create_task(self._read_stream(self._stream, self._inbox))
        try:
            await asyncio.wait_for(self._claim(bid), timeout)
            return await asyncio.wait_for(self._next_verdict(), timeout)
        except asyncio.TimeoutError:
            # The stream waits through refusals and failed handshakes; a plain request names them.
            cause = await self._why_unreached(0.2) or "no election is held"
            raise SwitchError(
                f"switch {self.name} does not answer on {self.endpoint.address} ({cause})"
            ) from None

    async def _why_unreached(self, timeout: float) -> str | None:
        try:
            await self._stub.Capabilities(p4r.CapabilitiesRequest(), timeout=timeout)
        except grpc.aio.AioRpcError as error:
            if error.code() in _UNREACHED:
                return (error.details() or error.code().name).rpartition("last error: ")[2]
        return None

    async def watch(self) -> NoReturn:
        """Raises once the switch has gone silent. It asks by a request, because BMv2 and Stratum
        hang up on a client that sends gRPC's own pings this often."""
        while True:
            await asyncio.sleep(_QUIET_SECONDS)
            is_quiet = time.monotonic() - self._heard_at >= _QUIET_SECONDS
            if is_quiet and (cause := await self._why_unreached(_SILENT_SECONDS)):
                raise SwitchError(f"switch {self.name} failed to answer ({cause})")

    async def _claim(self, bid: int) -> None:
        self._election_id.high, self._election_id.low = divmod(bid, 2**64)
        claim = p4r.MasterArbitrationUpdate(
            device_id=self._device_id, election_id=self._election_id
        )
        await self.send(p4r.StreamMessageRequest(arbitration=claim))

    async def _next_verdict(self) -> p4r.MasterArbitrationUpdate:
        while not (message := await self.receive()).HasField("arbitration"):
            pass
        return message.arbitration

    async def close(self) -> None:
        for write in self._writes:
            write.cancel()
        if self._channel is not None:
            await self._channel.close()

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        # Cancelling a write would end the stream, and with it our place in the election.
        self._writes.add(write := asyncio.create_task(self._write_stream(message)))
        write.add_done_callback(self._writes.discard)
        if not await asyncio.shield(write):
            # The stream has ended, and its reader hears the switch's reason.
            while True:
                await self.receive()

    async def _write_stream(self, message: p4r.StreamMessageRequest) -> bool:
        try:
            async with self._sending:
                await self._stream.write(message)
        except (grpc.aio.AioRpcError, asyncio.InvalidStateError, asyncio.CancelledError):
            return False
        return True

    async def _read_stream(
        self, stream: Any, inbox: "asyncio.Queue[p4r.StreamMessageResponse | SwitchError]"
    ) -> None:
        ending = SwitchError(f"switch {self.name} closed its stream")
        try:
            async for message in stream:
                if inbox.qsize() < _MOST_QUEUED.get(message.WhichOneof("update"), math.inf):
                    inbox.put_nowait(message)
        except grpc.aio.AioRpcError as error:
            ending = self._failed(error)
        finally:
            inbox.put_nowait(ending)

    @property
    def has_news(self) -> bool:
        return not self._inbox.empty()

    def drop_digests(self) -> None:
        for _ in range(self._inbox.qsize()):
            message = self._inbox.get_nowait()
            if isinstance(message, SwitchError) or not message.HasField("digest"):
                self._inbox.put_nowait(message)

    async def receive(self) -> p4r.StreamMessageResponse:
        message = await self._inbox.get()
        if isinstance(message, SwitchError):
            self._inbox.put_nowait(message)
            raise message
        return message

    async def pipeline(self) -> p4r.ForwardingPipelineConfig | None:
        """The P4Info and cookie of the program that the switch runs."""
        request = p4r.GetForwardingPipelineConfigRequest(
            device_id=self._device_id,
            response_type=p4r.GetForwardingPipelineConfigRequest.P4INFO_AND_COOKIE,
        )
        try:
            response = await self._stub.GetForwardingPipelineConfig(request, timeout=self.patience)
        except grpc.aio.AioRpcError as error:
            if error.code() == grpc.StatusCode.FAILED_PRECONDITION:
                return None
            raise self._failed(error) from None
        return response.config if response.config.HasField("p4info") else None

    async def set_pipeline(self, config: p4r.ForwardingPipelineConfig) -> None:
        """Loads the program, which also empties every table and counter."""
        request = p4r.SetForwardingPipelineConfigRequest(
            device_id=self._device_id,
            election_id=self._election_id,
            action=p4r.SetForwardingPipelineConfigRequest.VERIFY_AND_COMMIT,
            config=config,
        )
        try:
            await self._stub.SetForwardingPipelineConfig(request, timeout=4 * _TIMEOUT)
        except grpc.aio.AioRpcError as error:
            raise self._failed(error) from None
        self.drop_digests()  # of the program that has gone

    async def write(self, updates: Sequence[p4r.Update]) -> dict[int, str]:
        """The updates that failed, by position, with the cause. The others have been made."""
        failures: dict[int, str] = {}
        for first in range(0, len(updates), _UPDATES_PER_WRITE):
            request = p4r.WriteRequest(
                device_id=self._device_id,
                election_id=self._election_id,
                updates=updates[first : first + _UPDATES_PER_WRITE],
            )
            try:
                timeout = self.patience + _SECONDS_PER_UPDATE * len(request.updates)
                with self._awaiting_answer():
                    await self._stub.Write(request, timeout=timeout)
            except grpc.aio.AioRpcError as error:
                if not (causes := _causes(error)):
                    raise self._failed(error) from None
                failures.update({first + position: cause for position, cause in causes.items()})
        return failures

    async def read(self, entities: Sequence[p4r.Entity]) -> list[p4r.Entity]:
        if not entities:
            return []
        request = p4r.ReadRequest(device_id=self._device_id, entities=entities)
        try:
            with self._awaiting_answer():
                responses = self._stub.Read(request, timeout=self.patience)
                return [entity async for response in responses for entity in response.entities]
        except grpc.aio.AioRpcError as error:
            raise self._failed(error) from None
