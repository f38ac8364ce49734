// What the operator's buttons do, and the size of the figures' text.

{
  const CONFIRM_MS = 4000
  const byId = (id) => document.getElementById(id)

  for (const [id, choice] of [["targets", "target"], ["modes", "mode"]]) {
    byId(id).onclick = ({target}) => {
      if (target.matches("button")) link.select({[choice]: target.textContent})
    }
  }
  byId("unpin").onclick = () => link.select({pair_hz: null})
  for (const action of ["pause", "resume"]) byId(action).onclick = () => link.command(action)

  // A baseline takes a minute to collect, so a stray click must not discard it.
  const restart = byId("restart")
  let disarming
  function arm(armed) {
    restart.dataset.tone = armed ? "armed" : ""
    restart.textContent = armed ? "Really restart?" : "Restart baseline"
    clearTimeout(disarming)
    if (armed) disarming = setTimeout(arm, CONFIRM_MS, false)
  }
  restart.onclick = () => {
    if (restart.dataset.tone === "armed") link.command("restart_baseline")
    arm(restart.dataset.tone !== "armed")
  }

  byId("note-form").onsubmit = (event) => {
    event.preventDefault()
    const note = byId("note")
    if (!note.value.trim() || document.body.dataset.link !== "open") return
    link.command("note", note.value.trim())
    note.value = ""
  }

  // Bokeh mismeasures text that is sized in rem, so it is told the size in pixels.
  function scaleFigureText() {
    const size = `${Math.round(0.8 * parseFloat(getComputedStyle(document.body).fontSize))}px`
    for (const model of Bokeh.documents.flatMap((doc) => [...doc.all_models])) {
      const names = Object.keys(model.properties).filter((it) => it.endsWith("text_font_size"))
      for (const name of names) model[name] = model.type === "Text" ? {value: size} : size
    }
  }
  figures.ready.then(scaleFigureText)
  addEventListener("resize", scaleFigureText)

  link.handlers["#controls"] = ({tone}) => (byId("controls").disabled = tone === "disabled")
  link.handlers.lost = (age_s) => (byId("lost-for").textContent = `${Math.floor(age_s)} s`)
}
