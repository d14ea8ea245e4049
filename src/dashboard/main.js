// Keeps the page in touch with its host, and shows the view that the address names.

import { Problem, ask, repeat, token } from './api.js'
import { documents } from './documents.js'
import { html, show } from './dom.js'
import { count, short, some } from './format.js'
import { lookup } from './lookup.js'
import { registry } from './registry.js'
import { Tree } from './tree.js'
import { code, notice, sentence } from './widgets.js'
import { world } from './world.js'

/**
 * @typedef {{status: import('./api.js').Status, tree: Tree, sites: import('./api.js').Site[]}} Cluster
 *   Its fields are replaced as the host reports.
 * @typedef {{element: Element, go: (state: URLSearchParams) => void, refresh?: () => void}} View
 *   `go` is called when the address changes, and `refresh` when the cluster does.
 * @typedef {(cluster: Cluster, signal: AbortSignal) => View} ViewMaker
 */

const STATUS_EVERY_MS = 2000
/** A host that takes longer over its status, which needs no other host, counts as lost. */
const STATUS_WITHIN_MS = 10_000
const MAX_NOTICES = 6

/** @type {Map<string, ViewMaker>} */
const VIEWS = new Map(Object.entries({ world, lookup, registry, documents }))

const part = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id))

/** @type {Cluster | undefined} */
let cluster
/** @type {{name: string, view: View, life: AbortController} | undefined} */
let shown
let polling = new AbortController()

function navigate () {
  const [, wanted, state] = /^#?([^?]*)\??(.*)$/s.exec(location.hash) ?? []
  const name = VIEWS.has(wanted) ? wanted : 'world'
  for (const tab of document.querySelectorAll('.top nav a')) {
    tab.ariaCurrent = tab.getAttribute('href') === `#${name}` ? 'page' : null
    if (tab.ariaCurrent) document.title = `${tab.textContent} · worldtree`
  }
  if (!cluster) return
  if (shown?.name !== name) {
    shown?.life.abort()
    const life = new AbortController()
    shown = { name, life, view: (VIEWS.get(name) ?? world)(cluster, life.signal) }
    part('view').replaceChildren(shown.view.element)
  }
  shown.view.go(new URLSearchParams(state))
}

/** Placement follows from the topology and from which hosts are up. */
const layoutOf = (/** @type {import('./api.js').Status} */ status) =>
  JSON.stringify([status.revision, status.domains, status.hosts])

/** @param {AbortSignal} signal */
async function poll (signal) {
  /** @type {import('./api.js').Status} */
  const status = await ask('status', { signal: AbortSignal.any([signal, AbortSignal.timeout(STATUS_WITHIN_MS)]) })
  if (cluster && layoutOf(cluster.status) === layoutOf(status)) {
    cluster.status = status
  } else {
    const [{ domains }, { sites }] = await Promise.all([ask('domains', { signal }), ask('sites', { signal })])
    cluster = Object.assign(cluster ?? {}, { status, tree: new Tree(domains), sites })
  }
  present('live', status.ready ? status.host : `${status.host}, not ready`, troubles(status))
  part('demo').hidden = !status.demo
  if (shown) shown.view.refresh?.()
  else navigate()
}

/**
 * What an operator should see on every view.
 * @param {import('./api.js').Status} status
 */
function troubles ({ hosts, unreachable, problems, handovers }) {
  const down = hosts.filter((host) => !host.up && !host.removed).map((host) => host.name)
  const moving = [...new Set(handovers.map((handover) => short(handover.domain)))]
  const awaited = [...new Set(handovers.flatMap((handover) => handover.missing))]
  const lost = unreachable.map(short)
  return [
    down.length > 0 && notice('bad', html('b', {}, `${count(down.length, 'host is', 'hosts are')} down: `), some(down), '.'),
    lost.length > 0 && notice('bad', html('b', {}, `${count(lost.length, 'domain')} cannot be reached: `), some(lost),
      '. A leaf answers again when most of its hosts are back.'),
    moving.length > 0 && notice('warn', html('b', {}, `${count(moving.length, 'leaf is', 'leaves are')} being placed: `),
      some(moving), awaited.length > 0 ? `. Waiting for ${some(awaited)}.` : '.'),
    ...problems.slice(0, MAX_NOTICES).map((problem) => notice('warn', sentence(problem))),
    problems.length > MAX_NOTICES && notice('warn', code('worldtree status'), ` lists all ${problems.length} problems.`)
  ]
}

/**
 * @param {'live' | 'lost' | 'locked'} state
 * @param {string} label
 * @param {import('./dom.js').Child} notices
 */
function present (state, label, notices) {
  document.body.dataset.state = state
  show(part('connection'), label)
  show(part('trouble'), notices)
  part('gate').hidden = state !== 'locked'
  part('forget').hidden = !token.get()
}

/** @param {Problem} problem */
function fail ({ details: { status, code: kind, detail } }) {
  if (status !== 401 && !(status === 403 && token.get() && kind === 'forbidden')) {
    const advice = status ? sentence(detail) : ['Check that ', code('worldtree'), ' still runs, or open another host’s address']
    return present('lost', 'Disconnected',
      notice('bad', html('b', {}, 'No contact with this host. '), advice, '. This page keeps trying.'))
  }
  polling.abort()
  shown?.life.abort()
  shown = cluster = undefined
  part('view').replaceChildren()
  show(part('refusal'), token.get() && [...sentence(detail), status === 403 && '. The dashboard needs a token without limits.'])
  present('locked', 'Locked', null)
  part('gate').querySelector('input')?.focus()
}

function connect () {
  polling.abort()
  polling = new AbortController()
  const { signal } = polling
  repeat(STATUS_EVERY_MS, signal, () => poll(signal).catch((error) => {
    if (!signal.aborted) fail(Problem.of(error))
  }))
}

/** @param {string | null} theme Without one, the system's choice holds. */
function applyTheme (theme) {
  if (theme) document.documentElement.dataset.theme = theme
}

part('theme').addEventListener('click', () => {
  const system = matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light'
  const theme = (document.documentElement.dataset.theme ?? system) === 'dark' ? 'light' : 'dark'
  localStorage.setItem('worldtree-theme', theme)
  applyTheme(theme)
})
part('gate').addEventListener('submit', (event) => {
  event.preventDefault()
  const gate = /** @type {HTMLFormElement} */ (part('gate'))
  token.set(String(new FormData(gate).get('token')).trim())
  gate.reset()
  connect()
})
part('forget').addEventListener('click', () => {
  token.set('')
  connect()
})
addEventListener('hashchange', navigate)
applyTheme(localStorage.getItem('worldtree-theme'))
navigate()
connect()
