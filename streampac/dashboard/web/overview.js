// The tiles of `_overview` in operator_page.py: one a channel, with a cell for each target.

{
  const MOST_LISTED_ROWS = 18
  const ROWS_PER_COLUMN = 3.4  // Which suits the panel's shape and tiles wider than tall.
  const ROOM_ABOVE_HEAD = 0.55
  const WORDS = {none: "not coupled", absent: "no value"}
  const overview = document.getElementById("overview")
  let cells = []
  let latest = {states: [], cells: [], selected: null}

  function add(parent, tag, className, text = "") {
    const child = parent.appendChild(document.createElement(tag))
    return Object.assign(child, {className, textContent: text})
  }

  function build(monitors) {
    const n_channels = monitors.reduce((sum, monitor) => sum + monitor.channels.length, 0)
    const n_rows = monitors.reduce((sum, m) => sum + m.channels.length * (m.targets.length + 1), 0)
    const room = monitors.some((monitor) => monitor.has_head) ? ROOM_ABOVE_HEAD : 1
    const listed = n_rows <= room * MOST_LISTED_ROWS
    const wanted = Math.round(Math.sqrt(n_channels / (room * ROWS_PER_COLUMN)))
    const columns = listed ? 1 : Math.max(2, wanted)
    overview.replaceChildren()
    overview.dataset.form = listed ? "list" : "grid"
    cells = []
    for (const monitor of monitors) {
      if (monitors.length > 1) addHeading(monitor.name)
      const group = add(overview, "div", "tiles")
      group.style.setProperty("--columns", columns)
      group.style.setProperty("--rows", Math.ceil(monitor.channels.length / columns))
      group.style.setProperty("--targets", monitor.targets.length)
      for (const channel of monitor.channels) addTile(group, monitor, channel)
    }
  }

  function addHeading(monitor) {
    const heading = add(overview, "button", "monitor")
    add(heading, "span", "name", monitor)
    add(heading, "span", "state value")
    heading.onclick = () => link.select({monitor})
  }

  function addTile(group, {name: monitor, targets}, channel) {
    const tile = add(group, "button", "tile")
    add(tile, "span", "name", channel)
    tile.title = channel
    tile.onclick = (event) => {
      const {target} = cells.find((cell) => cell.element.contains(event.target)) ?? {}
      link.select({monitor, channel, ...(target === undefined ? {} : {target})})
    }
    const row = add(tile, "span", "cells value")
    for (const target of targets) {
      const element = add(row, "span", "cell")
      const label = add(element, "span", "target", target)
      const number = add(element, "span", "number")
      cells.push({monitor, channel, target, tile, element, number, label, alone: targets.length < 2})
    }
  }

  function showCells() {
    cells.forEach((cell, index) => {
      const [verdict, value] = latest.cells[index] ?? ["absent", ""]
      if (cell.verdict === verdict && cell.value === value) return
      Object.assign(cell, {verdict, value})
      const mi = parseFloat(value)
      const words = WORDS[verdict] ?? verdict
      cell.element.dataset.tone = verdict
      cell.element.style.setProperty("--level", Math.min(1, mi || 0))
      cell.element.title =
        `${cell.channel}\n${cell.target}: ${words}` + (value && `, ${mi >= 0 ? "MI " : ""}${value}`)
      cell.number.textContent = value
      if (cell.alone) cell.label.textContent = words
    })
  }

  function showSelected() {
    const [monitor, channel, target] = latest.selected ?? []
    for (const cell of cells) {
      cell.tile.ariaPressed = cell.monitor === monitor && cell.channel === channel
      cell.element.classList.toggle("chosen", cell.target === target)
    }
  }

  function showStates() {
    overview.querySelectorAll(".state").forEach((it, i) => link.show(it, latest.states[i] ?? {}))
  }

  const parts = {states: showStates, cells: showCells, selected: showSelected}
  for (const [part, showPart] of Object.entries(parts)) {
    link.handlers[`overview-${part}`] = (value) => {
      latest[part] = value
      showPart()
    }
  }
  link.handlers["overview-layout"] = (monitors) => {
    build(monitors)
    Object.values(parts).forEach((showPart) => showPart())
  }
}
