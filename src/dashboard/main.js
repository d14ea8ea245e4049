// Keeps the page in touch with its host, and shows the view that the address names.

import { Problem, ask, now, pause, poll, repeat, token } from './api.js'
import { documents } from './documents.js'
import { html, show } from './dom.js'
import { clock } from './format.js'
import { lookup } from './lookup.js'
import { registry } from './registry.js'
import { tabOf } from './route.js'
import { services } from './services.js'
import { topology } from './topology.js'
import { Tree } from './tree.js'
import { troubles } from './troubles.js'
import { code, notice, sentence } from './widgets.js'
import { world } from './world.js'

/**
 * @typedef {{status: import('./api.js').Status, tree: Tree, sites: import('./api.js').Site[],
 *   failing: import('./api.js').Listed[], heard: number, isLost: boolean}} Cluster
 *   Its fields are replaced as the host reports. While it is lost, they are those of the time `heard`.
 * @typedef {{element: Element, go: (state: URLSearchParams, isPick: boolean) => void, refresh?: () => void}} View
 *   `go` is called when the address changes, with `isPick` if the view was shown before. `refresh` is called when the cluster changes.
 * @typedef {(cluster: Cluster, signal: AbortSignal) => View} ViewMaker
 */

const STATUS_EVERY_MS = 2000
/** A host that takes longer over its status, which needs no other host, counts as lost. */
const STATUS_WITHIN_MS = 10_000
/** Finding these goes through all objects. */
const FAILING_EVERY_MS = 10_000
/** A new token takes a moment to be read, and to reach every host. */
const NEW_TOKEN_WITHIN_MS = 4000

/** @type {Map<string, ViewMaker>} */
const VIEWS = new Map(Object.entries({ world, services, lookup, registry, documents, topology }))

const part = (/** @type {string} */ id) => /** @type {HTMLElement} */ (document.getElementById(id))

/** @type {Cluster | undefined} */
let cluster
/** @type {{name: string, view: View, life: AbortController} | undefined} */
let shown
let polling = new AbortController()

function navigate () {
  const [, wanted, state] = /^#?([^?]*)\??(.*)$/s.exec(location.hash) ?? []
  const name = VIEWS.has(wanted) ? wanted : 'world'
  for (const view of VIEWS.keys()) tabOf(view)?.setAttribute('aria-current', view === name ? 'page' : 'false')
  tabOf(name)?.setAttribute('href', state ? `#${name}?${state}` : `#${name}`)
  document.title = `${tabOf(name)?.textContent} · worldtree`
  if (!cluster) return
  const isPick = shown?.name === name
  if (!shown || !isPick) {
    shown?.life.abort()
    const life = new AbortController()
    shown = { name, life, view: (VIEWS.get(name) ?? world)(cluster, life.signal) }
    part('view').replaceChildren(shown.view.element)
  }
  shown.view.go(new URLSearchParams(state), isPick)
}

/** Placement follows from the topology and from which hosts are up. */
const layoutOf = (/** @type {import('./api.js').Status} */ status) =>
  JSON.stringify([status.revision, status.domains, status.hosts])

/** @param {AbortSignal} signal */
async function takeStatus (signal) {
  /** @type {import('./api.js').Status} */
  const status = await ask('status', { signal: AbortSignal.any([signal, AbortSignal.timeout(STATUS_WITHIN_MS)]) })
  const news = { status, heard: now(), isLost: false }
  if (cluster && layoutOf(cluster.status) === layoutOf(status)) {
    Object.assign(cluster, news)
  } else {
    const [{ domains }, { sites }] = await Promise.all([ask('domains', { signal }), ask('sites', { signal })])
    if (!cluster) followFailing(signal)
    cluster = Object.assign(cluster ?? { failing: [] }, { ...news, tree: new Tree(domains), sites })
  }
  present('live', status.ready ? status.host : `${status.host}, not ready`, troubles(cluster))
  part('demo').hidden = !status.demo
  if (shown) shown.view.refresh?.()
  else navigate()
}

/** @param {AbortSignal} signal */
const followFailing = (signal) => poll(FAILING_EVERY_MS, 'objects', { parameters: { health: 'failing', limit: '7' }, signal }, (outcome) => {
  if (!cluster || cluster.isLost) return
  cluster.failing = outcome instanceof Problem ? [] : outcome.objects
  show(part('trouble'), troubles(cluster))
})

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
    const age = cluster && `What you see is from ${clock(cluster.heard)}, and may no longer be true. `
    if (cluster) cluster.isLost = true
    shown?.view.refresh?.()
    return present('lost', 'Disconnected',
      notice('bad', html('b', {}, 'No contact with this host. '), age, advice, '. This page keeps trying.'))
  }
  lock(token.get() && [...sentence(detail), status === 403 && '. The dashboard needs a token without limits.'])
}

/**
 * Takes all that the host has told off the page, and asks for a token.
 * @param {import('./dom.js').Child} refusal
 */
function lock (refusal) {
  polling.abort()
  shown?.life.abort()
  shown = cluster = undefined
  part('view').replaceChildren()
  show(part('refusal'), refusal)
  present('locked', 'Locked', null)
  part('gate').querySelector('input')?.focus()
}

/** Waits while the host does not know the token yet. */
async function awaitToken () {
  const [given, deadline] = [token.get(), AbortSignal.timeout(NEW_TOKEN_WITHIN_MS)]
  const isUnknown = () => ask('sites').then(() => false, (error) => Problem.of(error).details.code === 'invalid_token')
  show(part('refusal'), 'Checking the token…')
  while (!deadline.aborted && token.get() === given && await isUnknown()) await pause(400, deadline)
  return token.get() === given
}

function connect () {
  polling.abort()
  polling = new AbortController()
  const { signal } = polling
  repeat(STATUS_EVERY_MS, signal, () => takeStatus(signal).catch((error) => {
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
part('gate').addEventListener('submit', async (event) => {
  event.preventDefault()
  const gate = /** @type {HTMLFormElement} */ (part('gate'))
  token.set(String(new FormData(gate).get('token')).trim())
  gate.reset()
  if (await awaitToken()) connect()
})
part('forget').addEventListener('click', () => {
  token.set('')
  lock(null)
})
addEventListener('hashchange', navigate)
applyTheme(localStorage.getItem('worldtree-theme'))
navigate()
connect()
