"""Run by QGIS's Python: loads the unzipped plugin, runs the jobs given as JSON, and prints what happened."""

import json
import sys

from qgis.core import (
    QgsApplication,
    QgsFeatureRequest,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingFeedback,
    QgsProject,
    QgsVectorLayer,
)

application = QgsApplication([], False)
application.initQgis()
sys.path.insert(0, sys.argv[1])

import processing  # noqa: E402
import sylvest_processing  # noqa: E402
from processing.core.ProcessingConfig import ProcessingConfig  # noqa: E402

ProcessingConfig.initialize()
plugin = sylvest_processing.classFactory(None)
plugin.initGui()


def run(tool, parameters, command="", cancel=False, in_memory=None, select=None, delete=None):
    ProcessingConfig.setSettingValue("SYLVEST_COMMAND", command)
    feedback, found = QgsProcessingFeedback(), {"progress": []}
    feedback.progressChanged.connect(found["progress"].append)
    if cancel:
        feedback.progressChanged.connect(feedback.cancel)
    if in_memory:
        parameters[in_memory] = QgsVectorLayer(parameters[in_memory]).materialize(
            QgsFeatureRequest().setLimit(3)
        )
    for name, expression in filter(None, (select, delete)):
        layer = parameters[name] = QgsProject.instance().addMapLayer(QgsVectorLayer(parameters[name]))
        layer.selectByExpression(expression)
        if select:
            parameters[name] = QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True)
        else:
            layer.startEditing()
            layer.deleteSelectedFeatures()
    try:
        found["outputs"] = processing.run(f"sylvest:{tool}", parameters, feedback=feedback)
    except QgsProcessingException as error:
        found["error"] = str(error)
    QgsProject.instance().clear()  # or a later job would get the edited layer for its path
    return found | {"log": feedback.textLog()}


results = {name: run(**job) for name, job in json.loads(sys.argv[2]).items()}
results["tools"] = {
    tool.name(): (
        tool.COMMAND,
        [*{each.name() for each in tool.parameterDefinitions()} - {"OUTPUT", *tool.INPUTS}],
    )
    for tool in plugin.provider.algorithms()
}
plugin.unload()
assert QgsApplication.processingRegistry().providerById("sylvest") is None
print(json.dumps(results))
