// Shows the page's FIGURES, and applies frames to them. See `Frame` in frames.py.

const figures = (() => {
  const models = new Map()

  Bokeh.set_log_level("warn")
  const ready = Promise.all(FIGURES.map((item) => Bokeh.embed.embed_item(item))).then(() => {
    for (const doc of Bokeh.documents) {
      for (const model of doc.all_models) models.set(model.name, model)
    }
  })

  // JSON has no NaN, so a missing number arrives as null.
  const withNaN = (value) => (Array.isArray(value) ? value.map(withNaN) : (value ?? NaN))

  function set(name, values) {
    if (values.data) {
      const columns = Object.entries(values.data).map(([key, column]) => [key, withNaN(column)])
      values = {data: Object.fromEntries(columns)}
    }
    models.get(name).setv(values, {check_eq: false})
  }

  return {ready, set}
})()
