"""A real reactor's actor, called in such a way that a Ray that hangs holds up nobody."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import Any

import ray

from workers.actor import spawn_local_actor

_DISMISS_SECONDS = 0.2


class RemoteActor:
    """Even Ray's asynchronous calls can block while a part of it is down, so a thread of its own makes them."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self._calls: SimpleQueue[tuple[Future[Any], str, tuple[Any, ...]] | None] = SimpleQueue()
        self._dismissed = False
        self._thread = threading.Thread(target=self._serve, args=(environment,), daemon=True)
        self._thread.start()

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        self._calls.put((answer := Future[Any](), method, arguments))
        return answer

    def dismiss(self) -> None:
        self._dismissed = True
        self._calls.put(None)
        self._thread.join(_DISMISS_SECONDS)

    def _serve(self, environment: Mapping[str, str]) -> None:
        actor = None
        while (call := self._calls.get()) and not self._dismissed:
            answer, method, arguments = call
            try:
                actor = actor or spawn_local_actor(environment)
                if not self._dismissed:
                    getattr(actor, method).remote(*arguments).future().add_done_callback(partial(_pass_on, answer))
            except Exception as error:
                answer.set_exception(error)
        if actor is not None and ray.is_initialized():  # or Ray would start a cluster of its own accord
            with suppress(Exception):
                ray.kill(actor)


def _pass_on(answer: Future[Any], done: Future[Any]) -> None:
    if error := done.exception():
        answer.set_exception(error)
    else:
        answer.set_result(done.result())
