"""The twins of the microwave sources."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from postselect.models.devices.knobs import ALWAYS, Tone, Windows
from postselect.simulators.twins.scpi import Endpoint, Reply, choice, number, switch


class SourceTwin(Endpoint, ABC):
    def tone(self, gate: Windows) -> Tone:
        """What leaves the output, given when the pulse input is high."""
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

    def _degrees(self) -> float:
        return self["PHAS"]

    def _windows(self, gate: Windows) -> Windows:
        if not self["PULM:STAT"]:
            return ALWAYS
        if (self["PULM:SOUR"], self["CONN:TRIG:OMOD"]) != ("EXT", "PEMS"):
            return ()
        return gate if self["PULM:POL"] == "NORM" else inverted(gate)


class N5183BTwin(SourceTwin):
    identity = "Agilent Technologies, N5183B, twin, B.01.96"
    actions: ClassVar = {"*OPT?": "_options"}
    knobs: ClassVar = {
        "[SOURce]:FREQuency:[CW]": number(20e9, 9e3, 20e9),
        "[SOURce]:POWer:[LEVel]:[IMMediate]:[AMPLitude]": number(-20.0, -20, 19),
        "[SOURce]:POWer:ALC:[STATe]": switch(1),
        "[SOURce]:PHASe:[ADJust]": number(0.0, -3.1416, 3.1416),
        "[SOURce]:ROSCillator:SOURce:AUTO": switch(1),
        "OUTPut:[STATe]": switch(),
        "OUTPut:MODulation:[STATe]": switch(1),
        "[SOURce]:PULM:STATe": switch(),
        "[SOURce]:PULM:SOURce": choice("INTernal", "EXTernal"),
    }

    def _options(self, _: str) -> Reply:
        return "520,UNW"

    def _degrees(self) -> float:
        return math.degrees(self["PHAS"])

    def _windows(self, gate: Windows) -> Windows:
        if not (self["PULM:STAT"] and self["OUTP:MOD"]):
            return ALWAYS
        return gate if self["PULM:SOUR"] == "EXT" else ()
