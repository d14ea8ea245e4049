// The Services view: what there is in a domain, what is unhealthy, and why.

import { Problem, latestOnly, poll } from './api.js'
import { html, reveal, show } from './dom.js'
import { count, number, short, some, timeLeft } from './format.js'
import { link, remember } from './route.js'
import { Steady } from './steady.js'
import { card, code, empty, failure, field, form, heading, leftOut, pick, table, tag, toggle } from './widgets.js'

/**
 * @typedef {{scope: string, search: string, health: string, after: string, handle: string}} State
 * @typedef {{objects: import('./api.js').Listed[], next?: string, unreachable?: string[]}} Page
 * @typedef {{address: string, domain: string, health: string, reason?: string, machine?: string, tags: string[],
 *   weight: number, expires_in?: number}} Address
 * @typedef {{name: string, domain: string, agent?: string, health: string, reason?: string, passing: number, failing: number}} Machine
 */

const ADDRESSES_EVERY_MS = 2000
/** The lists go through all objects of their scope. */
const LISTS_EVERY_MS = 5000
const TYPING_MS = 300
const MAX_ROWS = 200

/** @param {string} health */
const healthTag = (health) => tag(health, health === 'passing' ? 'good' : ['failing', 'silent'].includes(health) ? 'bad' : 'warn')

/** @type {import('./main.js').ViewMaker} */
export function services (cluster, signal) {
  const search = field('Search', { type: 'search', placeholder: 'Part of a name' })
  const scope = field('Domain', { placeholder: cluster.tree.root.name })
  const failing = toggle('Only failing')
  const [list, addresses, machines] = [new Steady('choices'), html('div'), html('div')]
  const details = card('Addresses', 'of the selected service', addresses)
  const [nextList, nextAddresses] = [latestOnly(signal), latestOnly(signal)]
  /** @type {State} */
  let state = { scope: '', search: '', health: '', after: '', handle: '' }
  /** @type {Page | undefined} */
  let page
  let typing = 0

  function loadLists () {
    const { scope, search, health, after } = state
    const signal = nextList()
    page = undefined
    list.show(empty('Loading…'))
    show(machines, empty('Loading…'))
    poll(LISTS_EVERY_MS, 'objects', { parameters: { scope, search, health, after }, signal }, (/** @type {Page | Problem} */ outcome) => {
      if (outcome instanceof Problem) return list.show(failure(outcome))
      page = outcome
      const first = page.objects.find((object) => object.failing > 0) ?? page.objects.at(0)
      if (!state.handle && first) loadAddresses(first.handle)
      list.refresh(serviceTable(page, state, cluster.tree.root.leaves[0].name))
    })
    poll(LISTS_EVERY_MS, 'machines', { parameters: { scope }, signal }, (outcome) =>
      show(machines, outcome instanceof Problem ? failure(outcome) : [leftOut(outcome.unreachable), machineTable(outcome.machines)]))
  }

  /** @param {string} handle */
  function loadAddresses (handle) {
    const signal = nextAddresses()
    state.handle = handle
    show(addresses, empty(handle ? 'Loading…' : 'Pick a service to see its addresses.'))
    if (!handle) return
    poll(ADDRESSES_EVERY_MS, `objects/${encodeURIComponent(handle)}/addresses`, { parameters: { scope: state.scope }, signal }, (outcome) =>
      show(addresses,
        html('div', { class: 'padded' }, html('h3', {}, code(handle), ' ', html('a', { href: link('lookup', { handle }) }, 'Look it up'))),
        outcome instanceof Problem ? failure(outcome) : [leftOut(outcome.unreachable), ...addressTable(outcome.addresses)]))
  }

  function submit () {
    clearTimeout(typing)
    const health = failing.input.checked ? 'failing' : ''
    state = { scope: scope.input.value.trim(), search: search.input.value.trim(), health, after: '', handle: '' }
    remember('services', state)
    loadAddresses('')
    loadLists()
  }

  scope.suggest([...cluster.tree.domains.keys()])
  search.input.addEventListener('input', () => {
    clearTimeout(typing)
    typing = window.setTimeout(submit, TYPING_MS)
  })
  signal.addEventListener('abort', () => clearTimeout(typing))
  failing.input.addEventListener('change', submit)
  const controls = form(submit,
    html('div', { class: 'fields' }, search.element, scope.element, failing.element, html('button', { class: 'primary' }, 'Show')))
  controls.className = 'card padded'

  return {
    element: html('div', { class: 'stack' },
      heading('Services', 'Every object that has an address. Lookups and DNS hand out only the addresses that pass.'),
      controls,
      html('div', { class: 'columns wide-right' }, card('Services', null, list.element), details),
      card('Machines', 'that have registered services', machines)),
    go (given, isPick) {
      const [scopeName, part, health, after, handle] = ['scope', 'search', 'health', 'after', 'handle'].map((name) => given.get(name) ?? '')
      const before = link('', { ...state, handle })
      state = { scope: scopeName, search: part, health, after, handle }
      ;[scope.input.value, search.input.value, failing.input.checked] = [scopeName, part, health === 'failing']
      loadAddresses(handle)
      if (page && handle && before === link('', state)) list.show(serviceTable(page, state, ''))
      else loadLists()
      if (isPick && handle) reveal(details)
    }
  }
}

/**
 * @param {Page} page
 * @param {State} state
 * @param {string} leaf For the example.
 */
function serviceTable ({ objects, next, unreachable }, state, leaf) {
  const none = state.search || state.health
    ? empty(state.search ? 'No service matches.' : 'No service has a failing address.')
    : empty(html('p', {}, 'There is no service here yet. Run ', code('worldtree agent'), ' on a machine, or add an address:'),
      code(`worldtree insert web 192.0.2.9:80 --in ${state.scope ? 'LEAF' : leaf}`))
  const rows = objects.map(({ handle, passing, failing, leaves }) => [
    pick(link('services', { ...state, handle }), handle, handle === state.handle),
    failing > 0 ? tag(`${number(failing)} of ${number(passing + failing)} failing`, passing > 0 ? 'warn' : 'bad') : tag(`${number(passing)} passing`, 'good'),
    some(leaves.map(short), 2)
  ])
  return [
    leftOut(unreachable),
    objects.length > 0 ? table(['Name', 'Addresses', 'In'], rows) : none,
    next && empty('There are more. ', html('a', { href: link('services', { ...state, after: next, handle: '' }) }, 'Next page'))
  ]
}

/**
 * The first rows, with those that do not pass before the others, and word of any that are left out.
 * @template {{health: string}} T
 * @param {T[]} all
 * @param {string} command
 * @param {string[]} columns
 * @param {(item: T) => import('./dom.js').Child[]} row
 */
const worstFirst = (all, command, columns, row) => [
  table(columns, all.toSorted((a, b) => Number(a.health === 'passing') - Number(b.health === 'passing')).slice(0, MAX_ROWS).map(row), 'folding'),
  all.length > MAX_ROWS && empty(`Only ${MAX_ROWS} of ${number(all.length)} are shown. `, code(command), ' lists all.')
]

/** @param {{health: string, reason?: string}} item */
const verdict = ({ health, reason }) => html('span', {}, healthTag(health), ' ', reason && html('span', { class: 'name' }, reason))

/** @param {Address[]} all */
const addressTable = (all) =>
  worstFirst(all, 'worldtree services NAME', ['Address', 'Leaf', 'Health', 'Machine', 'Tags', '>Weight', '>Time left'], (one) => [
    code(one.address),
    short(one.domain),
    verdict(one),
    one.machine,
    one.tags.length > 0 && html('span', { class: 'tags' }, one.tags.map((name) => tag(name))),
    number(one.weight),
    one.expires_in === undefined ? 'no limit' : timeLeft(one.expires_in)
  ])

/** @param {Machine[]} all */
function machineTable (all) {
  if (all.length === 0) return empty('None. A machine is listed once it runs ', code('worldtree agent'), ', or registers through Consul’s API.')
  return worstFirst(all, 'worldtree machines', ['Machine', 'Leaf', 'Health', 'Agent', 'Services'], (one) => [
    html('b', { class: 'name' }, one.name),
    short(one.domain),
    verdict(one),
    one.agent ?? 'none',
    count(one.passing, 'passing', 'passing') + (one.failing > 0 ? `, ${number(one.failing)} failing` : '')
  ])
}
