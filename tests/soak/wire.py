"""A pipelined connection. It never retries, and takes replies one by one, so each request is acknowledged or not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from failure import Failure, brief

# Only a hang should reach this, even on a machine that stalls.
TIMEOUT_SECONDS = 180

Command = tuple[str | bytes | int, ...]
Reply = Any


@dataclass(frozen=True)
class Request:
    """One atomic step. Several commands go in a MULTI. `accept` gets a reply for each, and checks them."""

    commands: list[Command]
    accept: Callable[[list[Reply]], None]

    def framed(self) -> list[Command]:
        if len(self.commands) == 1:
            return self.commands
        return [("MULTI",), *self.commands, ("EXEC",)]


class Wire:
    def __init__(self, port: int) -> None:
        self.connection = redis.Connection(
            host="127.0.0.1",
            port=port,
            protocol=2,
            socket_timeout=TIMEOUT_SECONDS,
            socket_connect_timeout=TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), 0),
        )
        self.connection.connect()

    def close(self) -> None:
        self.connection.disconnect()

    def send_commands(self, commands: list[Command]) -> None:
        packed = self.connection.pack_commands(commands)
        self.connection.send_packed_command(packed)

    def call(self, *command: str | bytes | int) -> Reply:
        self.send_commands([command])
        return self.connection.read_response()

    def send(self, requests: list[Request]) -> None:
        self.send_commands([command for request in requests for command in request.framed()])

    def receive(self, requests: list[Request]) -> None:
        for request in requests:
            try:
                replies = self.read_replies(request)
            except redis.ResponseError as error:
                raise Failure(f"{brief(request.commands)} gave the error: {error}") from error
            request.accept(replies)

    def read_replies(self, request: Request) -> list[Reply]:
        replies: list[Reply] = [self.connection.read_response() for _ in request.framed()]
        if len(replies) > 1:
            replies = replies[-1]
        for reply in replies:
            if isinstance(reply, redis.ResponseError):
                raise reply
        return replies

    def exchange(self, requests: list[Request]) -> None:
        for start in range(0, len(requests), 64):
            batch = requests[start : start + 64]
            self.send(batch)
            self.receive(batch)
