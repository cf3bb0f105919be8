"""Run by QGIS's Python: opens a project, draws it to project.png, and prints what it found."""

import json
import sys

from qgis.core import (
    QgsApplication,
    QgsMapRendererSequentialJob,
    QgsMapSettings,
    QgsProject,
    QgsRenderContext,
    QgsVectorLayer,
)
from qgis.PyQt.QtCore import QSize

application = QgsApplication([], True)
application.initQgis()
project = QgsProject.instance()
assert project.read(sys.argv[1])
extent = project.viewSettings().defaultViewExtent()


def drawn(layers, side):
    settings = QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(project.crs())
    settings.setOutputSize(QSize(side, side))
    settings.setExtent(extent)
    job = QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    return job


def described(layer):
    found = {"valid": layer.isValid(), "source": layer.source(), "renderer": None}
    if renderer := layer.renderer():
        image = drawn([layer], 60).renderedImage()
        painted = sum(image.pixel(x, y) != 0xFFFFFFFF for x in range(60) for y in range(60))
        found |= {"renderer": renderer.type(), "painted": painted}
    if renderer and isinstance(layer, QgsVectorLayer):
        context = QgsRenderContext()
        context.setExpressionContext(layer.createExpressionContext())
        renderer.startRender(context, layer.fields())
        found["without_symbol"] = 0
        for feature in layer.getFeatures():
            context.expressionContext().setFeature(feature)
            found["without_symbol"] += feature.hasGeometry() and not renderer.willRenderFeature(
                feature, context
            )
        renderer.stopRender(context)
    return found


whole = drawn(project.layerTreeRoot().checkedLayers(), 900)
whole.renderedImage().save("project.png")
labels = whole.takeLabelingResults()
found = {
    "crs": project.crs().authid(),
    "extent": [extent.xMinimum(), extent.yMinimum(), extent.xMaximum(), extent.yMaximum()],
    "labels": [each.labelText for each in labels.allLabels()] if labels else [],
    "layers": {layer.name(): described(layer) for layer in project.mapLayers().values()},
}
print(json.dumps(found))
project.clear()
