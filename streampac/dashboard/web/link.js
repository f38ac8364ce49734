// The browser's half of link.py: ask for a frame, show it, ask again, and notice when none comes.

const link = (() => {
  const CHECK_MS = 100
  const RETRY_MS = 2000
  const OPENING_MS = 30000
  const patience_ms = Number(document.body.dataset.patienceMs)
  const token = new URLSearchParams(location.search).get("token") ?? ""

  const handlers = {}
  let selection = JSON.parse(sessionStorage.getItem("selection") ?? "{}")
  let session = null
  let shown_ms = null  // When the frame on show was asked for. Nothing in it is older.
  let asking = false
  let closed = false

  async function connect(frames, requests) {
    await figures.ready
    session = {requests}
    frames.properties.data.change.connect(() => receive(JSON.parse(frames.data.json[0])))
    frames.document.on_event("connection_lost", reloadWhenBack)
    ask()
  }

  function ask(command = null) {
    const request = {sent_ms: performance.now(), selection, token, command}
    if (session && !closed) session.requests.data = {json: [JSON.stringify(request)]}
  }

  // Animation frames wait while the tab is hidden or busy, and so its requests do.
  function askWhenPainted() {
    if (asking) return
    asking = true
    requestAnimationFrame(() => {
      asking = false
      ask()
    })
  }

  function receive({sent_ms, frame}) {
    for (const [key, value] of Object.entries(frame)) {
      if (key in handlers) handlers[key](value)
      else if (key.startsWith("#")) show(document.getElementById(key.slice(1)), value)
      else figures.set(key, value)
    }
    shown_ms = sent_ms
    watch()
    askWhenPainted()
  }

  // Children are kept rather than made anew, so that a click never falls between two frames.
  function show(element, content) {
    if (Array.isArray(content)) {
      while (element.children.length > content.length) element.lastChild.remove()
      while (element.children.length < content.length) {
        element.append(document.createElement(element.dataset.children))
      }
      content.forEach((child, index) => show(element.children[index], child))
      return
    }
    const {text = "", tone = "", level = 0} = content
    if (!element.children.length) element.textContent = element.title = text
    element.dataset.tone = tone
    element.style.setProperty("--level", level)
  }

  function watch() {
    const age_ms = performance.now() - (shown_ms ?? 0)
    const overdue = closed || age_ms > patience_ms
    const state = shown_ms === null && !closed ? "opening" : overdue ? "lost" : "open"
    if (document.body.dataset.link !== state) document.body.dataset.link = state
    if (state === "lost") handlers.lost?.(age_ms / 1000)
  }

  // It waits before it first asks, as a server that is stopping may still answer.
  async function reloadWhenBack() {
    closed = true
    watch()
    await new Promise((resume) => setTimeout(resume, RETRY_MS))
    fetch("static/js/bokeh.min.js", {method: "HEAD", cache: "no-store"}).then(
      (reply) => (reply.ok ? location.reload() : reloadWhenBack()),
      reloadWhenBack,
    )
  }

  function select(choices) {
    selection = {...selection, ...choices}
    sessionStorage.setItem("selection", JSON.stringify(selection))
    ask()
  }

  const command = (action, text = "") => ask({action, text})

  // A request can go unanswered for good, and only sending reveals a connection that has died.
  function retry() {
    if (document.body.dataset.link === "lost") askWhenPainted()
    if (!session && !closed && !document.hidden && performance.now() > OPENING_MS) reloadWhenBack()
  }

  setInterval(watch, CHECK_MS)
  setInterval(retry, RETRY_MS)
  document.addEventListener("visibilitychange", watch)
  return {connect, select, command, show, handlers}
})()
