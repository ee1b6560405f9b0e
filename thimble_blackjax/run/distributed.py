"""Several processes as one team, through the runtime of ``jax.distributed``."""

import collections
import functools
import importlib.util
import os
from typing import Any

import jax

from thimble_blackjax._core import checks
from thimble_blackjax._core.types import Json
from thimble_blackjax.storage.packing import pack, unpack

# The variable by which each launcher is recognised, under JAX's name for its detection method.
_LAUNCHERS = {"ompi": "OMPI_COMM_WORLD_SIZE", "slurm": "SLURM_STEP_NODELIST"}
_PIECE_BYTES = 2**21  # below gRPC's default limit on a message
_POLL_MILLISECONDS = 2000  # Python handles signals only between calls
_ERRORS = {
    kind.__name__: kind
    for kind in (ValueError, TypeError, OSError, FileExistsError, KeyboardInterrupt, SystemExit)
}


def initialize_distributed(
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
    *,
    heartbeat_seconds: int = 100,
) -> None:
    """Join this process to the others of a job.

    Call it before anything else uses JAX, as importing ``blackjax`` does.

    Parameters
    ----------
    coordinator, num_processes, process_id
        ``"host:port"`` of process 0, which listens on that address only; the size of the job;
        and this process's number. Leave all three out under SLURM's ``srun`` or Open MPI,
        which from version 5 needs ``mpi4py``.
    heartbeat_seconds
        How long a process may be silent before JAX ends the others.

    Examples
    --------
    >>> tb.initialize_distributed("node0:1234", num_processes=2, process_id=0)  # doctest: +SKIP
    >>> idata = tb.sample(tb.models.thirring(), seed=0, num_chains=8)  # doctest: +SKIP
    """
    given = [value is not None for value in (coordinator, num_processes, process_id)]
    if all(given):
        host, _, port = str(coordinator).rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
            raise ValueError(f"coordinator must be host:port, got {coordinator!r}; pass both.")
        num_processes = checks.integer("num_processes", num_processes)
        process_id = checks.integer("process_id", process_id, 0)
        if process_id >= num_processes:
            raise ValueError(
                f"process_id must be below num_processes={num_processes}, got {process_id}; "
                "count from 0."
            )
        method = "deactivate"
    elif any(given):
        raise ValueError(
            "coordinator, num_processes and process_id go together; pass all three, "
            "or none under srun or mpirun."
        )
    else:
        method = _launcher()
    # Chains need no collectives, and gloo would open a socket of its own for them.
    jax.config.update("jax_cpu_collectives_implementation", None)
    # This service would swallow SIGTERM, on which a run saves and ends.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        num_processes,
        process_id,
        cluster_detection_method=method,
        coordinator_bind_address=coordinator,
        heartbeat_timeout_seconds=checks.integer("heartbeat_seconds", heartbeat_seconds),
    )


def _launcher() -> str:
    """Name the detection method: left to guess, JAX may query a cloud's metadata server."""
    # Open MPI 5 no longer gives the launcher's address, so the processes must ask MPI itself.
    if "OMPI_COMM_WORLD_RANK" in os.environ and "OMPI_MCA_orte_hnp_uri" not in os.environ:
        if importlib.util.find_spec("mpi4py") is None:
            raise ValueError(
                "Open MPI 5 does not tell a process where the others are; install mpi4py, or "
                "pass coordinator, num_processes and process_id."
            )
        return "mpi4py"
    for method, variable in _LAUNCHERS.items():
        if variable in os.environ:
            return method
    raise ValueError(
        "No SLURM step or Open MPI job was found; start under srun or mpirun, "
        "or pass coordinator, num_processes and process_id."
    )


class Team:
    """Ordered messages between processes; a team of one without arguments.

    They go through the coordinator's key-value store. Collectives would need equal shapes
    everywhere and a second set of sockets, and could not be interrupted.
    """

    def __init__(self, client: Any = None, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.others = [other for other in range(size) if other != rank]
        self._client = client
        self._counts: collections.Counter[tuple[int, int]] = collections.Counter()

    def _next_key(self, sender: int, receiver: int) -> str:
        self._counts[sender, receiver] += 1
        return f"thimble/{sender}/{receiver}/{self._counts[sender, receiver]}"

    def send(self, receivers: list[int], value: object) -> None:
        """Post ``value``, which ``pack`` must accept, without waiting for its readers."""
        data = pack(value) if receivers else b""
        for receiver in receivers:
            key = self._next_key(self.rank, receiver)
            for start in range(0, len(data), _PIECE_BYTES):
                more = bytes([start + _PIECE_BYTES < len(data)])
                piece = more + data[start : start + _PIECE_BYTES]
                self._client.key_value_set_bytes(f"{key}/{start // _PIECE_BYTES}", piece)

    def receive(self, sender: int) -> Any:
        """Wait for the next message of ``sender``. If that process dies, JAX ends this one."""
        key = self._next_key(sender, self.rank)
        pieces: list[bytes] = []
        while not pieces or pieces[-1][0]:
            name = f"{key}/{len(pieces)}"
            try:
                pieces.append(self._client.blocking_key_value_get_bytes(name, _POLL_MILLISECONDS))
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise ConnectionError(
                        f"Process {self.rank} lost contact with the job; start it again, and it "
                        "resumes from its checkpoint."
                    ) from error
        self._client.key_value_delete(key)
        return unpack(b"".join(piece[1:] for piece in pieces))

    def exchange(self, value: object) -> list[Any]:
        """Every process's ``value``, in order of rank."""
        self.send(self.others, value)
        return [value if rank == self.rank else self.receive(rank) for rank in range(self.size)]


def current_team() -> Team:
    """The processes joined by ``jax.distributed.initialize``, or this one alone."""
    if not jax.distributed.is_initialized():
        return Team()
    from jax._src.distributed import global_state  # JAX has no public handle on the store

    return _team(global_state.client)


@functools.cache
def _team(client: Any) -> Team:
    return Team(client, jax.process_index(), jax.process_count())


def error_message(error: BaseException) -> Json:
    """A message that makes ``raise_if_error`` fail in another process as this one did."""
    names = [kind.__name__ for kind in type(error).__mro__ if kind.__name__ in _ERRORS]
    text = error.code if isinstance(error, SystemExit) else str(error)
    return {"error": names[0] if names else "RuntimeError", "text": text}


def raise_if_error(message: Json) -> Json:
    """Raise the error that ``message`` carries, or return it."""
    if "error" not in message:
        return message
    raise _ERRORS.get(message["error"], RuntimeError)(message["text"])
