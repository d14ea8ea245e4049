# A worldtree topology. `worldtree check` validates it, and `worldtree run` runs it.
# A running host takes an edit as soon as this file is saved.
version: 1

hosts:                          # one process each
  local:
    api: 127.0.0.1:7400         # the HTTP API

tree:                           # regions inside regions; addresses are registered in the leaves
  world:
    children:
      europe:
        children:
          london: {at: [51.51, -0.13]}      # latitude, longitude
          paris: {at: [48.86, 2.35]}
      america:
        children:
          new-york: {at: [40.71, -74.01]}
          sao-paulo: {at: [-23.55, -46.63]}
