"""The twin behind the ideal stations: a perfect digitizer that watches a model."""

import json
import sys
from functools import partial
from typing import Annotated, Any

import pydantic
from qcodes import validators
from qcodes.instrument import InstrumentModule

from postselect._resources import usable_cores
from postselect._typing import Array
from postselect.errors import InputError
from postselect.instruments.digitizer import Capture, Digitizer, Layout
from postselect.models.systems import Model, System, describe, equations_of, qubits_of, system_class
from postselect.models.systems.base import explain
from postselect.records.schema import MODEL_UNITS
from postselect.simulators import selection
from postselect.simulators.engine import Engine, Request
from postselect.simulators.shots import choose_seed, make_shots


class IdealDigitizer(Digitizer):
    """Records a model with unit gain and no offset, and ends each shot with a perfect measurement.

    The settings of a named system are the parameters of the submodule `system`. Successive captures continue
    one sequence of shots, which starts again when `seed` is set.

    Args:
        name: The instrument's name.
        model: The name of a system, or a model.

    >>> with ps.open_station("oscillator") as station:
    ...     station.digitizer.system.h0()
    1.0
    """

    def __init__(self, name: str, model: str | Model = "oscillator", **kwargs: Any) -> None:
        self._model = system_class(model)() if isinstance(model, str) else model
        if not isinstance(self._model, System):
            equations_of(self._model, 0)
        super().__init__(name, **kwargs)
        self._engine: Engine | None = None
        for key, label, value in (("duration", "Length of a shot", 10.0), ("dt", "Sample interval", 0.05)):
            self.add_parameter(
                key,
                label=label,
                unit="model time",
                vals=_Positive(),
                initial_value=value,
                set_cmd=self._forget,
            )
        self.add_parameter(
            "next_shot",
            label="Number of the next shot",
            unit="",
            vals=validators.Ints(0, 2**63 - 1),
            initial_value=0,
            set_cmd=None,
        )
        self.add_parameter(
            "seed",
            label="Seed of the shots",
            unit="",
            vals=validators.Ints(0, 2**63 - 1),
            initial_value=choose_seed(None),
            set_cmd=self._restart,
        )
        if isinstance(self._model, System):
            self._add_settings(self._model)

    def _add_settings(self, system: System) -> None:
        module = InstrumentModule(self, "system")
        self.add_submodule("system", module)
        for key, field in type(system).model_fields.items():
            check = _Setting(type(system), key)
            extra = field.json_schema_extra
            module.add_parameter(
                key,
                label=field.title,
                unit=str(extra["unit"]) if isinstance(extra, dict) else "",
                vals=check,
                get_cmd=partial(self._get, key),
                set_cmd=partial(self._set, key),
                set_parser=check.convert,
            )

    def _get(self, key: str) -> Any:
        assert isinstance(self._model, System)
        return self._model.model_dump(mode="json", include={key})[key]

    def _set(self, key: str, value: Any) -> None:
        # Settings that constrain each other are checked together later, so they may be set in any order.
        assert isinstance(self._model, System)
        self._model = self._model.model_copy(update={key: value})
        self._engine = None

    def _forget(self, _: object) -> None:
        self._engine = None

    def _restart(self, _: object) -> None:
        self.next_shot(0)

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "postselect", "model": type(self).__name__, "serial": None, "firmware": None}

    def layout(self) -> Layout:
        samples, notes = selection.count_samples(self.duration(), self.dt())
        attrs: dict[str, Any] = {}
        if isinstance(self._model, System):
            self._model = type(self._model)(**dict(self._model))
            attrs["nominal_model"] = json.dumps(describe(self._model))
        return Layout(
            geometry=self._model.geometry,
            samples=samples,
            dt=self.dt(),
            units=MODEL_UNITS,
            time_units=MODEL_UNITS,
            measure=selection.default_measure(self._model),
            attrs=attrs,
            qubits=qubits_of(self._model),
            warnings=notes + selection.model_doubts(self._model, Request(self.dt(), samples)),
        )

    def batch_size(self) -> int:
        engine = self._ready_engine()
        blocks = 2**24 // (engine.block_size * engine.request.samples * self._model.geometry.sites)
        cores = usable_cores()
        return engine.block_size * cores * min(max(blocks // cores, 1), 16)

    def capture(self, angles: Array) -> Capture:
        engine = self._ready_engine()
        shots = make_shots(engine, self.seed(), self.next_shot(), angles)
        self.next_shot(self.next_shot() + len(angles))
        return Capture(shots["record"], shots["outcome"], angles, engine.doubts(shots))

    def _ready_engine(self) -> Engine:
        if self._engine is None:
            layout = self.layout()
            request = Request(layout.dt, layout.samples)
            self._engine = selection.build_engine(equations_of(self._model, request.duration), request)
        return self._engine


class _Positive(validators.Numbers):
    def __init__(self) -> None:
        super().__init__(sys.float_info.min, sys.float_info.max)

    def validate(self, value: Any, context: str = "") -> None:
        try:
            super().validate(value, context)
        except (TypeError, ValueError):
            raise InputError(f"It must be a finite number above 0, got {value!r}.") from None


class _Setting(validators.Validator[Any]):
    """Checks a QCoDeS parameter against the system's own definition of that setting."""

    def __init__(self, system: type[System], key: str) -> None:
        field = system.model_fields[key]
        self._system, self._key = system, key
        self._valid_values = (field.default,)
        self.is_numeric = field.annotation in (int, float)
        config = pydantic.ConfigDict(allow_inf_nan=False)
        annotation: Any = Annotated[field.annotation, field]
        self._adapter = pydantic.TypeAdapter[Any](annotation, config=config)

    def convert(self, value: Any) -> Any:
        try:
            return self._adapter.validate_python(value)
        except pydantic.ValidationError as error:
            raise InputError(explain(error, self._system, self._key)) from None

    def validate(self, value: Any, context: str = "") -> None:
        self.convert(value)

    def __repr__(self) -> str:
        return f"<{self._system.name} setting {self._key}>"
