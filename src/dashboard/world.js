// The World view: the tree and the map, the hosts, and objects as they move.

import { Problem, poll } from './api.js'
import { Diagram, openLevels } from './diagram.js'
import { html, reveal, show } from './dom.js'
import { count, duration, number, percent, short, some, sum } from './format.js'
import { actorTable, hostTable, neededBy, runBy } from './hosts.js'
import { WorldMap } from './map.js'
import { link } from './route.js'
import { Steady } from './steady.js'
import { ancestry, contains } from './tree.js'
import { downHosts, lostRegistries } from './troubles.js'
import { card, code, empty, figure, heading, legend, pick, table } from './widgets.js'

/**
 * @typedef {import('./api.js').Update} Update
 * @typedef {import('./main.js').Cluster} Cluster
 * @typedef {import('./tree.js').Domain} Domain
 * @typedef {{hosts: import('./hosts.js').Figures[], unreachable: string[]}} Report
 */

const UPDATES_EVERY_MS = 1000
const LISTED_UPDATES = 6
/** More trails at once would show nothing but orange. */
const MAX_FLIGHTS = 12
const TREE_ROWS = 30

const href = (/** @type {Domain} */ { domain }) => link('world', { domain })

/** @type {import('./main.js').ViewMaker} */
export function world (cluster, signal) {
  const [map, diagram] = [new WorldMap(signal), new Diagram(signal)]
  const [figures, trail] = [html('dl', { class: 'figures' }), html('nav', { class: 'trail', 'aria-label': 'Selected domain' })]
  const [hosts, actors, feed] = [html('div', { class: 'choices' }), html('div'), new Steady()]
  const details = card('Actors', 'of the selected domain or host', actors)
  let [path, host] = ['', '']
  /** @type {Report | undefined} */
  let report
  const selected = () => cluster.tree.get(path) ?? cluster.tree.root

  function refresh () {
    const domain = selected()
    const region = domain.children.length > 0 ? domain : domain.parent ?? domain
    const health = healthOf(cluster)
    const isChosen = (/** @type {Domain} */ each) =>
      host ? [...each.directory, ...each.registry].flat().includes(host) : each === domain && each.parent
    const tone = (/** @type {Domain} */ each) => health(each) || (isChosen(each) ? 'chosen' : '')
    show(trail, ancestry(domain).map((each) => html('a', { href: href(each) }, each.name)))
    show(hosts, hostTable(cluster, host))
    diagram.draw({ root: region, open: openLevels(region, TREE_ROWS), needed: new Set([domain]), tone, href, fan: 400, row: 20 })
    map.draw({
      leaves: cluster.tree.root.leaves,
      framed: region.leaves,
      tone: (leaf) => contains(region.domain, leaf.domain) ? tone(leaf) : 'faint',
      href
    })
    show(figures, figuresOf(cluster, report))
    show(actors, host
      ? runBy(cluster, host, report?.hosts.find((each) => each.name === host))
      : [actorTable(cluster, domain), neededBy(cluster, domain)])
  }

  poll(UPDATES_EVERY_MS, 'hosts', { signal }, (/** @type {Report | Problem} */ outcome) => {
    const before = report
    report = outcome instanceof Problem ? undefined : outcome
    const fresh = report?.hosts.flatMap(({ name, updates }) => {
      const seen = before?.hosts.find((each) => each.name === name)?.updates[0]?.number ?? 0
      return updates.filter((update) => update.number > seen && update.age < 3)
    })
    fresh?.slice(0, MAX_FLIGHTS).forEach((update) => map.fly(update, Math.max(0, UPDATES_EVERY_MS - 1000 * update.age)))
    feed.refresh(report ? updateTable(report, selected()) : empty('Not known, since this host did not answer.'))
    if (host || !before) refresh()
    else show(figures, figuresOf(cluster, report))
  })

  const key = legend([['leaf', 'good'], ['move', 'moving'], ['short of a copy', 'warn'], ['unreachable', 'bad']])
  const element = html('div', { class: 'stack' },
    heading('World', 'One tree of domains locates objects, holds tuples and replicates documents. Pick a domain or a host to look closer.'),
    figures,
    html('div', { class: 'columns wide-left' },
      html('div', { class: 'stack' },
        card('Map', key, map.element),
        html('div', { class: 'columns' }, card('Latest updates', 'through any host', feed.element), card('Hosts', null, hosts))),
      html('div', { class: 'stack' }, card('Tree', trail, diagram.element), details)))
  return {
    element,
    refresh,
    go (state, isPick) {
      [path, host] = [state.get('domain') ?? '', state.get('host') ?? '']
      refresh()
      feed.show(report ? updateTable(report, selected()) : empty('Loading…'))
      // A region opens in the tree itself.
      if (isPick && (host || selected().children.length === 0)) reveal(details)
    }
  }
}

/**
 * Gives each domain the tone of the worst trouble in it, so that a folded branch hides none.
 * @param {Cluster} cluster
 */
function healthOf (cluster) {
  const { status, tree } = cluster
  const down = downHosts(status)
  const weakened = tree.root.leaves.filter((leaf) => [...leaf.directory, ...leaf.registry].flat().some((host) => down.has(host)))
  const lost = [...tree.all(status.unreachable), ...lostRegistries(cluster)]
  const [warn, bad] = [weakened, lost].map((domains) => new Set(domains.flatMap(ancestry)))
  return (/** @type {Domain} */ domain) => bad.has(domain) ? 'bad' : warn.has(domain) ? 'warn' : ''
}

/**
 * @param {Cluster} cluster
 * @param {Report | undefined} report
 */
function figuresOf ({ status: { hosts, leaves, domains }, sites, isLost }, report) {
  const listed = hosts.filter((each) => !each.removed)
  const up = listed.filter((each) => each.up).length
  const all = isLost ? [] : report?.hosts ?? []
  const total = (/** @type {string} */ name) => sum(all, ({ counts, actors }) => counts[name] ?? actors[name])
  const without = report?.unreachable.length ? `without ${some(report.unreachable, 2)}` : ''
  /** @type {(label: string, name: string, note: string) => Element} */
  const counted = (label, name, note) => all.some(({ counts, actors }) => name in counts || name in actors)
    ? figure(label, number(total(name)), without || note)
    : figure(label, '–', 'not known')
  const probes = total('cache_hits') + total('cache_misses')
  return [
    isLost
      ? figure('Hosts up', '–', 'not known')
      : figure('Hosts up', `${up} of ${listed.length}`, up < listed.length ? 'see Hosts below' : 'none is down', up < listed.length ? 'bad' : ''),
    figure('Leaves', number(leaves), `of ${count(domains, 'domain')}`),
    counted('Addresses', 'addresses', `in ${count(total('records'), 'record')}`),
    counted('Lookups', 'lookups', probes > 0 ? `${percent(total('cache_hits'), probes)} of cache probes hit` : 'since the start'),
    counted('Tuples', 'tuple', 'in the registry'),
    counted('Replicas', 'replica', `of ${count(sites.length, 'site')}`)
  ]
}

/**
 * @param {Report} report
 * @param {Domain} domain
 */
function updateTable ({ hosts }, domain) {
  const inside = hosts.flatMap((host) => host.updates).sort((a, b) => a.age - b.age)
    .filter(({ from, to }) => [from, to].some((leaf) => leaf && contains(domain.domain, leaf)))
  if (inside.length === 0) {
    return empty(html('p', {}, `Nothing has moved in ${domain.name} lately. Add an object:`),
      code(`worldtree insert kettle 192.0.2.9:80 --in ${domain.leaves[0].name}`))
  }
  const journey = (/** @type {Update} */ { from, to }) =>
    from && to ? `${short(from)} → ${short(to)}` : to ? `inserted in ${short(to)}` : `deleted in ${short(from ?? '')}`
  return table(['Object', 'Update', '>Ago'], inside.slice(0, LISTED_UPDATES).map((update) =>
    [pick(link('lookup', { handle: update.handle }), update.handle), journey(update), duration(update.age)]))
}
