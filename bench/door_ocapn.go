package main

var ocapnCases = []benchCase{{name: "ocapn", title: "Pull a model through the OCapN door", chart: speed, plan: textDoorPlan("ocapn")}}
