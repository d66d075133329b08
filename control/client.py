"""A P4Runtime session with one switch."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple

import grpc
from finsy.p4client import P4RpcStatus
from finsy.proto import p4r, p4r_grpc

from flowloom.base.errors import FlowloomError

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


class Endpoint(NamedTuple):
    address: str
    device_id: int


class SwitchError(FlowloomError):
    """A switch failed or refused a request."""


class Client:
    def __init__(self, name: str, endpoint: Endpoint, election_id: int = 10) -> None:
        self.name, self._endpoint = name, endpoint
        self._device_id = endpoint.device_id
        self._election_id = p4r.Uint128(low=election_id)
        self._channel = grpc.aio.insecure_channel(endpoint.address, _CHANNEL_OPTIONS)
        self._stub: Any = p4r_grpc.P4RuntimeStub(self._channel)
        self._stream: Any = None
        self._inbox: asyncio.Queue[p4r.StreamMessageResponse | SwitchError] = asyncio.Queue()

    def _failed(self, error: grpc.aio.AioRpcError) -> SwitchError:
        return SwitchError(
            f"switch {self.name} failed a request: {error.details() or error.code().name}"
        )

    async def connect(self) -> None:
        """Waits for the switch to listen, and becomes its primary."""
        self._stream = self._stub.StreamChannel(wait_for_ready=True)
        # Cancelling a read would end the stream, so callers wait on a queue instead.
        self._reader = asyncio.create_task(self._read_stream())
        claim = p4r.MasterArbitrationUpdate(
            device_id=self._device_id, election_id=self._election_id
        )
        try:
            await asyncio.wait_for(self.send(p4r.StreamMessageRequest(arbitration=claim)), _TIMEOUT)
            answer = await asyncio.wait_for(self.receive(), _TIMEOUT)
        except asyncio.TimeoutError:
            raise SwitchError(
                f"switch {self.name} does not answer on {self._endpoint.address}"
            ) from None
        if answer.arbitration.status.code:
            raise SwitchError(f"switch {self.name} has had a controller with a higher election id")

    async def close(self) -> None:
        await self._channel.close()

    async def send(self, message: p4r.StreamMessageRequest) -> None:
        try:
            await self._stream.write(message)
        except grpc.aio.AioRpcError as error:
            raise self._failed(error) from None
        except asyncio.InvalidStateError:
            raise SwitchError(f"switch {self.name} closed its stream") from None

    async def _read_stream(self) -> None:
        ending = SwitchError(f"switch {self.name} closed its stream")
        try:
            async for message in self._stream:
                self._inbox.put_nowait(message)
        except grpc.aio.AioRpcError as error:
            ending = self._failed(error)
        self._inbox.put_nowait(ending)

    async def receive(self) -> p4r.StreamMessageResponse:
        message = await self._inbox.get()
        if isinstance(message, SwitchError):
            raise message
        return message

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
        while not self._inbox.empty():
            await self.receive()  # digests of the program that has gone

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
                await self._stub.Write(request, timeout=_TIMEOUT)
            except grpc.aio.AioRpcError as error:
                details = P4RpcStatus.from_rpc_error(error).details
                if not details:
                    raise self._failed(error) from None
                for position, detail in details.items():
                    failures[first + position] = f"{detail.canonical_code.name} {detail.message}"
        return failures

    async def read(self, entities: Sequence[p4r.Entity]) -> list[p4r.Entity]:
        if not entities:
            return []
        request = p4r.ReadRequest(device_id=self._device_id, entities=entities)
        try:
            responses = self._stub.Read(request, timeout=_TIMEOUT)
            return [entity async for response in responses for entity in response.entities]
        except grpc.aio.AioRpcError as error:
            raise self._failed(error) from None
