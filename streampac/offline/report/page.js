// The menu, and saving a figure. page.py defines FRAMES and VALUES.

const menu = document.getElementById("menu")

function showView() {
  for (const [name, index] of Object.entries(FRAMES[menu.selectedIndex])) {
    figures.set(name, VALUES[index])
  }
  for (const each of document.querySelectorAll("[data-view]")) {
    each.hidden = Number(each.dataset.view) !== menu.selectedIndex
  }
}

async function save(name) {
  const plot = Bokeh.index.roots.find((view) => view.el.parentNode.id === name)
  const svg = await plot.export("svg").to_blob()
  const href = URL.createObjectURL(svg)
  const download = `${menu.value} ${name}`.match(/[\p{L}\p{N}]+/gu).join("-") + ".svg"
  Object.assign(document.createElement("a"), {href, download}).click()
}

figures.ready.then(() => {
  menu.onchange = showView
  showView()
  for (const button of document.querySelectorAll("[data-saves]")) {
    button.onclick = () => save(button.dataset.saves)
  }
  document.body.dataset.ready = ""
})
