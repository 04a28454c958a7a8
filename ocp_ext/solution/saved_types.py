"""The classes and drawing functions that a saved solution may hold, each under a stable tag.

A file can name nothing else. Tags and field names are part of the file format, so they never
change: when a class moves, change only its place here. A new field needs a default, so that
older files still open.
"""

from __future__ import annotations

from ocp_ext.io.json_codec import Registry

_ENUMS = {"status": "ocp_ext.nlp.status:Status"}

_RECORDS = {
    "iterate": "ocp_ext.solution.records:Iterate",
    "attempt": "ocp_ext.solution.records:Attempt",
    "scale-factors": "ocp_ext.solution.records:ScaleFactors",
    "accuracy": "ocp_ext.solution.accuracy:Accuracy",
    "point": "ocp_ext.nlp.problem:Point",
    "radau": "ocp_ext.modeling.mesh:Radau",
    "gauss": "ocp_ext.modeling.mesh:Gauss",
    "lobatto": "ocp_ext.modeling.mesh:Lobatto",
    "multiple-shooting": "ocp_ext.modeling.mesh:MultipleShooting",
    "single-shooting": "ocp_ext.modeling.mesh:SingleShooting",
    "b-spline": "ocp_ext.modeling.mesh:BSpline",
    "refinement-round": "ocp_ext.workflows.mesh_refinement:Round",
    "filter-trade-off": "ocp_ext.report.filter_plots:TradeOff",
    "plant-runs": "ocp_ext.report.setpoint_plots:PlantRuns",
    "flow-path": "ocp_ext.plugins.limited_integrator.path:FlowPath",
}

_DRAWINGS = {
    "campaign-figure": "ocp_ext.report.setpoint_plots:campaign_figure",
    "flow-figure": "ocp_ext.plugins.limited_integrator.path:FlowPath._figure",
    "peaks-figure": "ocp_ext.plugins.convex_active_set.pde_run:peaks_figure",
}

# Format version 1 wrote these paths in the place of tags. They are data: never update them.
_VERSION_1_PATHS = {
    "ocp_ext.nlp.status:Status": "status",
    "ocp_ext.solution.monitor:Iterate": "iterate",
    "ocp_ext.nlp.problem:Point": "point",
    "ocp_ext.modeling.mesh:Radau": "radau",
    "ocp_ext.modeling.mesh:Gauss": "gauss",
    "ocp_ext.modeling.mesh:Lobatto": "lobatto",
    "ocp_ext.modeling.mesh:MultipleShooting": "multiple-shooting",
    "ocp_ext.modeling.mesh:SingleShooting": "single-shooting",
    "ocp_ext.modeling.mesh:BSpline": "b-spline",
    "ocp_ext.refinement:Round": "refinement-round",
    "ocp_ext.report.filter_plots:TradeOff": "filter-trade-off",
    "ocp_ext.report.setpoint_plots:PlantRuns": "plant-runs",
    "ocp_ext.plugins.limited_integrator.path:FlowPath": "flow-path",
    "ocp_ext.report.setpoint_plots:campaign_figure": "campaign-figure",
    "ocp_ext.plugins.limited_integrator.path:FlowPath._figure": "flow-figure",
    "ocp_ext.plugins.convex_active_set.pde_run:peaks_figure": "peaks-figure",
}

SAVED_TYPES = Registry(_ENUMS, _RECORDS, _DRAWINGS, aliases=_VERSION_1_PATHS)
