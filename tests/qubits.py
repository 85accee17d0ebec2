"""Records of a few levels, from Rouchon's Kraus steps on a fine clock. It shares no code with postselect."""

import functools

import numpy as np

ONE = np.eye(2)
X, Y, Z = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
UP = np.array([[0, 1], [0, 0]])


def density(ket):
    ket = np.asarray(ket, complex)
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket)


def monitored(seed, energy, measured, lost=(), first=(1, 0), *, shots, samples=60, dt=0.05, parts=8, **more):
    """`measured` holds the √η c. More: `drives` (operator, values), a `length` for each shot, and `tomography`.

    Returns the arguments of `make_run`, the final density matrices, and their log loss.
    """
    rng, step, size = np.random.default_rng(seed), dt / parts, np.shape(energy)[-1]
    first = np.asarray(first, complex)
    state = np.broadcast_to(density(first) if first.ndim == 1 else first, (shots, size, size)).copy()
    length = more.get("length", np.full(shots, samples))
    record, drives = np.zeros((shots, len(measured), samples)), more.get("drives", ())
    damping = np.eye(size) - sum(c.conj().T @ c + c @ c for c in measured) * step / 2
    losses = np.eye(size**2, dtype=complex)
    for c in lost:
        both = c.conj().T @ c
        losses += step * (np.kron(c, c.conj()) - (np.kron(both, np.eye(size)) + np.kron(np.eye(size), both.T)) / 2)
    signals = np.array([(c + c.conj().T).T.ravel() for c in measured]).T
    for k in range(samples):
        if drives or not k:
            values, vectors = np.linalg.eigh(energy + sum(one * own[:, k, None, None] for one, own in drives))
            turn = (vectors * np.exp(-1j * step * values)[..., None, :]) @ vectors.conj().mT
        before = state
        for _ in range(parts):
            dy = (state.reshape(shots, -1) @ signals).real * step + rng.normal(size=record.shape[:2]) * step**0.5
            kick = np.tensordot(dy, np.array(measured), 1)
            kraus = _times(turn, damping + kick + _times(kick, kick) / 2)
            state = _times(_times(kraus, state), kraus.conj().mT)
            state = (state.reshape(shots, -1) @ losses.T).reshape(state.shape)
            state /= np.einsum("sii->s", state).real[:, None, None]
            record[:, :, k] += dy / dt
        state[k >= length], record[k >= length, :, k] = before[k >= length], np.nan
    qubits = {2: 1, 4: 2}.get(size, 0)
    basis = rng.integers(3, size=(shots, qubits)) if more.get("tomography") else np.full((shots, qubits), 2)
    axes = np.linalg.eigh([X, Y, Z])[1][:, :, ::-1]
    frames = [axes[one] for one in basis.T] or [np.eye(size)[None]]
    frame = functools.reduce(lambda a, b: np.einsum("sab,scd->sacbd", a, b).reshape(shots, 4, 4), frames)
    chances = np.einsum("sii->si", frame.conj().mT @ state @ frame).real
    found = (rng.random((shots, 1)) > chances.cumsum(1)[:, :-1]).sum(1)
    outcome = {0: found[:, None], 1: 1 - 2 * found[:, None], 2: 1 - 2 * np.c_[found // 2, found % 2]}[qubits]
    arrays = {"record": record, "outcome": outcome.astype(float), "dt": dt}
    arrays |= {"basis": basis} if more.get("tomography") else {}
    arrays |= {"input": np.stack([own for _, own in drives], 1)} if drives else {}
    return arrays, state, -np.log(chances[np.arange(shots), found]).mean()


def _times(one, other):
    """Quicker than matmul for so small matrices."""
    return sum(one[..., :, k, None] * other[..., None, k, :] for k in range(one.shape[-1]))


def dispersive(seed, rabi=3.0, gamma=0.5, efficiency=0.6, detuning=0.0, decay=0.0, phases=(0.0,), **more):
    """A qubit whose z is measured, by one channel for each of these phases."""
    measured = [(efficiency * gamma / len(phases)) ** 0.5 * np.exp(1j * one) * Z for one in phases]
    lost = [((1 - efficiency) * gamma) ** 0.5 * Z, decay**0.5 * UP]
    return monitored(seed, (np.multiply.outer(rabi, X) + detuning * Z) / 2, measured, lost, **more)


def pair(seed, efficiency=0.7, energy=0, **more):
    both = (np.kron(Z, ONE) + np.kron(ONE, Z)) / 2
    losses = [(1 - efficiency) ** 0.5 * both]
    more = {"samples": 30, "tomography": True, "parts": 4, "first": np.ones(4)} | more
    return monitored(seed, energy + np.zeros((4, 4)), [efficiency**0.5 * both], losses, **more)


def purity(states):
    return np.mean(np.sum(abs(states) ** 2, (1, 2)))


def negativity(states):
    transposed = states.reshape(-1, 2, 2, 2, 2).transpose(0, 3, 2, 1, 4).reshape(-1, 4, 4)
    return -np.linalg.eigvalsh(transposed).clip(max=0).sum(1).mean()


def entropy(states):
    """Of the first qubit."""
    own = np.einsum("sabcb->sac", states.reshape(len(states), 2, -1, 2, states.shape[1] // 2))
    values = np.linalg.eigvalsh(own).clip(1e-12)
    return -np.sum(values * np.log(values), 1).mean()
