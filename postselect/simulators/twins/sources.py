"""The twins of the microwave sources."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from postselect.models.devices.knobs import ALWAYS, Tone, Windows
from postselect.simulators.twins.scpi import Endpoint, Reply, choice, number, switch


class SourceTwin(Endpoint, ABC):
    #: How often its synthesiser has had to settle anew.
    retunes = 0

    def __setitem__(self, key: str, value: Any) -> None:
        self.retunes += key == "FREQ" or (key.startswith("ROSC") and value != self[key])
        super().__setitem__(key, value)

    def tone(self, gate: Windows) -> Tone:
        """What it is set to emit, given when the pulse input is high."""
        return Tone(self["FREQ"], self["POW"], self._degrees(), self._windows(gate) if self["OUTP"] else ())

    @abstractmethod
    def _degrees(self) -> float: ...

    @abstractmethod
    def _windows(self, gate: Windows) -> Windows:
        """The source's own pulse generator is not simulated: under it, nothing comes out."""


def inverted(windows: Windows) -> Windows:
    """The times between the windows.

    >>> inverted(((1.0, 2.0),))
    ((-inf, 1.0), (2.0, inf))
    """
    edges = [-math.inf, *(edge for window in windows for edge in window), math.inf]
    return tuple((start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True) if start < stop)


class SGS100ATwin(SourceTwin):
    identity = "Rohde&Schwarz,SGS100A,1416.0505k02/twin,3.1.19.7"
    actions: ClassVar = {"*OPT?": "_options", "SYSTem:SERRor?": "_lasting_errors"}
    left: ClassVar = {"IQ:STAT": 1, "LOSC:SOUR": "EXT", "ROSC:EXT:FREQ": "100MHZ", "PULM:POL": "INV"}
    knobs: ClassVar = {
        "[SOURce]:FREQuency:[CW]": number(1e9, 1e6, 12.75e9),
        "[SOURce]:POWer:[LEVel]:[IMMediate]:[AMPLitude]": number(-30.0, -120, 25),
        "[SOURce]:PHASe": number(0.0, -360, 360),
        "OUTPut:[STATe]": switch(),
        "[SOURce]:OPMode": choice("NORMal", "BBBYpass"),
        "[SOURce]:IQ:STATe": switch(),
        "[SOURce]:IQ:IMPairment:STATe": switch(),
        "[SOURce]:IQ:IMPairment:LEAKage:I": number(0.0, -10, 10),
        "[SOURce]:IQ:IMPairment:LEAKage:Q": number(0.0, -10, 10),
        "[SOURce]:IQ:IMPairment:IQRatio": number(0.0, -1, 1),
        "[SOURce]:IQ:IMPairment:QUADrature": number(0.0, -8, 8),
        "[SOURce]:ROSCillator:SOURce": choice("INTernal", "EXTernal"),
        "[SOURce]:LOSCillator:SOURce": choice("INTernal", "EXTernal"),
        "[SOURce]:ROSCillator:OUTPut:FREQuency": choice("10MHZ", "100MHZ", "1000MHZ"),
        "[SOURce]:ROSCillator:EXTernal:FREQuency": choice("10MHZ", "100MHZ", "1000MHZ"),
        "CONNector:REFLo:OUTPut": choice("REF", "LO", "OFF"),
        "CONNector:TRIGger:OMODe": choice("SVALid", "SNVAL", "PVOut", "PETrigger", "PEMSource"),
        "[SOURce]:PULM:STATe": switch(),
        "[SOURce]:PULM:SOURce": choice("INTernal", "EXTernal"),
        "[SOURce]:PULM:MODE": choice("SINGle", "DOUBle"),
        "[SOURce]:PULM:POLarity": choice("NORMal", "INVerted"),
        "[SOURce]:PULM:DELay": number(0.0, 0, 100),
        "[SOURce]:PULM:WIDTh": number(2e-6, 20e-9, 100),
        "[SOURce]:PULM:PERiod": number(1e-5, 100e-9, 100),
        "[SOURce]:PULM:DOUBle:DELay": number(3e-6, 40e-9, 100),
        "[SOURce]:PULM:DOUBle:WIDTh": number(3e-6, 20e-9, 100),
        "[SOURce]:PULM:TRIGger:MODE": choice("AUTO", "EXTernal", "EGATe"),
        "[SOURce]:PULM:TRIGger:EXTernal:GATE:POLarity": choice("NORMal", "INVerted"),
        "[SOURce]:PULM:TRIGger:EXTernal:IMPedance": choice("G50", "G10K"),
        "[SOURce]:PULM:TRIGger:EXTernal:SLOPe": choice("POSitive", "NEGative"),
    }

    @property
    def locked(self) -> bool:
        return self.referenced and (self["ROSC:SOUR"], self["ROSC:EXT:FREQ"]) == ("EXT", "10MHZ")

    def _options(self, _: str) -> Reply:
        vector = "" if "IQ" in self.absent else "V"
        return f"SGS-B106{vector},SGS-B112{vector}" + ",SGS-K22" * ("PULM" not in self.absent)

    def _lasting_errors(self, _: str) -> Reply:
        lost = self["ROSC:SOUR"] == "EXT" and not self.locked
        return '50,"Extern reference out of range or disconnected"' if lost else '0,"No error"'

    def _degrees(self) -> float:
        return self["PHAS"]

    def _windows(self, gate: Windows) -> Windows:
        # Nothing is wired to the inputs for I, Q or an outside oscillator.
        if self["LOSC:SOUR"] == "EXT" or ("IQ" not in self.absent and (self["IQ:STAT"] or self["OPM"] != "NORM")):
            return ()
        if not self["PULM:STAT"]:
            return ALWAYS
        if (self["PULM:SOUR"], self["CONN:TRIG:OMOD"]) != ("EXT", "PEMS"):
            return ()
        return gate if self["PULM:POL"] == "NORM" else inverted(gate)


class N5183BTwin(SourceTwin):
    identity = "Agilent Technologies, N5183B, twin, B.01.96"
    actions: ClassVar = {"*OPT?": "_options", "[SOURce]:ROSCillator:SOURce?": "_reference"}
    left: ClassVar = {"ROSC:SOUR:AUTO": 0, "OUTP:MOD": 0, "FREQ:MODE": "LIST"}
    knobs: ClassVar = {
        "[SOURce]:FREQuency:[CW]": number(20e9, 9e3, 20e9),
        "[SOURce]:POWer:[LEVel]:[IMMediate]:[AMPLitude]": number(-20.0, -20, 19),
        "[SOURce]:FREQuency:MODE": choice("CW", "FIXed", "LIST"),
        "[SOURce]:POWer:MODE": choice("FIXed", "LIST"),
        "[SOURce]:POWer:ALC:[STATe]": switch(1),
        "[SOURce]:PHASe:[ADJust]": number(0.0, -3.1416, 3.1416),
        "[SOURce]:ROSCillator:SOURce:AUTO": switch(1),
        "OUTPut:[STATe]": switch(),
        "OUTPut:MODulation:[STATe]": switch(1),
        "[SOURce]:PULM:STATe": switch(),
        "[SOURce]:PULM:SOURce": choice("INTernal", "EXTernal"),
    }

    @property
    def locked(self) -> bool:
        return self.referenced and bool(self["ROSC:SOUR:AUTO"])

    def _options(self, _: str) -> Reply:
        return "520" + ",UNW" * ("PULM" not in self.absent)

    def _reference(self, _: str) -> Reply:
        return "EXT" if self.locked else "INT"

    def _degrees(self) -> float:
        return math.degrees(self["PHAS"])

    def _windows(self, gate: Windows) -> Windows:
        if "LIST" in (self["FREQ:MODE"], self["POW:MODE"]):  # A sweep is next to never on resonance.
            return ()
        if not (self["PULM:STAT"] and self["OUTP:MOD"]):
            return ALWAYS
        return gate if self["PULM:SOUR"] == "EXT" else ()
