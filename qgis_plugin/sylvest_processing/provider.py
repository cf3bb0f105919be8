"""The group of tools in the toolbox, and its one setting."""

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsProcessingProvider

from .canopy import Surface, TreeTops, WritePoints
from .command import SETTING
from .estimate import Areas, Emissions, Fia, Gedi, Phases, SmallAreas, Strips, Trees
from .metrics import CellMetrics, PlotMetrics
from .predict import PredictMap, PredictStands
from .prepare import Check, Init, Inspect, Plan
from .run import Run
from .sample import SamplePlots, SampleStrips
from .survey import RunLayers

_TOOLS = (
    *(Inspect, CellMetrics, PlotMetrics, Surface, TreeTops, WritePoints),
    *(Plan, SamplePlots, SampleStrips),
    *(Init, Check, Run, RunLayers, PredictMap, PredictStands),
    *(Trees, Areas, Phases, Strips, SmallAreas, Emissions, Fia, Gedi),
)


class Provider(QgsProcessingProvider):
    def id(self) -> str:
        return "sylvest"

    def name(self) -> str:
        return "sylvest"

    def load(self) -> bool:
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        label = "The sylvest command (empty: look on the PATH)"
        ProcessingConfig.addSetting(Setting(self.name(), SETTING, label, "", valuetype=Setting.FILE))
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(SETTING)

    def loadAlgorithms(self) -> None:
        for tool in _TOOLS:
            self.addAlgorithm(tool())

    def supportsNonFileBasedOutput(self) -> bool:
        return False

    def supportedOutputVectorLayerExtensions(self) -> list[str]:
        return ["gpkg"]

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return ["tif"]
