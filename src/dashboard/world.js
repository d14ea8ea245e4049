// The World view: the tree and the map, the hosts, and objects as they move.

import { ask, repeat } from './api.js'
import { Diagram, openLevels } from './diagram.js'
import { html, link, show } from './dom.js'
import { count, duration, number, percent, short } from './format.js'
import { WorldMap } from './map.js'
import { ancestry, contains } from './tree.js'
import { card, code, empty, figure, heading, legend, table, tag } from './widgets.js'

/**
 * @typedef {import('./api.js').Update} Update
 * @typedef {import('./main.js').Cluster} Cluster
 * @typedef {import('./tree.js').Domain} Domain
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
  const [hosts, actors, feed] = [html('div'), html('div'), html('div', {}, empty('Loading…'))]
  let path = ''
  /** @type {Update[] | undefined} */
  let updates
  const selected = () => cluster.tree.get(path) ?? cluster.tree.root

  function refresh () {
    const domain = selected()
    const region = domain.children.length > 0 ? domain : domain.parent ?? domain
    const health = healthOf(cluster)
    const tone = (/** @type {Domain} */ each) => health(each) || (each === domain && each.parent ? 'chosen' : '')
    show(figures, figuresOf(cluster))
    show(trail, ancestry(domain).map((each) => html('a', { href: href(each) }, each.name)))
    show(hosts, hostTable(cluster))
    show(actors, actorTable(cluster, domain))
    diagram.draw({ root: region, open: openLevels(region, TREE_ROWS), needed: new Set([domain]), tone, href, fan: 400, row: 20 })
    map.draw({
      leaves: cluster.tree.root.leaves,
      framed: region.leaves,
      tone: (leaf) => contains(region.domain, leaf.domain) ? tone(leaf) : 'faint',
      href
    })
    if (updates) show(feed, updateTable(updates, domain))
  }

  repeat(UPDATES_EVERY_MS, signal, async () => {
    const seen = updates?.[0]?.number ?? 0
    updates = /** @type {Update[]} */ ((await ask('updates', { signal })).updates)
    const fresh = updates.filter((update) => update.number > seen && update.age < 3).slice(0, MAX_FLIGHTS)
    fresh.forEach((update) => map.fly(update, Math.max(0, UPDATES_EVERY_MS - 1000 * update.age)))
    show(feed, updateTable(updates, selected()))
  })

  const key = legend([['leaf', 'good'], ['move', 'moving'], ['short of a copy', 'warn'], ['unreachable', 'bad']])
  const element = html('div', { class: 'stack' },
    heading('World', 'One tree of domains locates objects, holds tuples and replicates documents. Pick a domain to look closer.'),
    figures,
    html('div', { class: 'columns wide-left' },
      html('div', { class: 'stack' },
        card('Map', key, map.element),
        html('div', { class: 'columns' }, card('Latest updates', 'through this host', feed), card('Hosts', null, hosts))),
      html('div', { class: 'stack' }, card('Tree', trail, diagram.element), card('Actors', 'of the selected domain', actors))))
  return {
    element,
    refresh,
    go (state) {
      path = state.get('domain') ?? ''
      refresh()
    }
  }
}

/**
 * Gives each domain the tone of the worst trouble in it, so that a folded branch hides none.
 * @param {Cluster} cluster
 */
function healthOf ({ status, tree }) {
  const down = new Set(status.hosts.filter((host) => !host.up).map((host) => host.name))
  const weakened = tree.root.leaves.filter((leaf) => [...leaf.directory, ...leaf.registry].flat().some((host) => down.has(host)))
  const [warn, bad] = [weakened, tree.all(status.unreachable)].map((domains) => new Set(domains.flatMap(ancestry)))
  return (/** @type {Domain} */ domain) => bad.has(domain) ? 'bad' : warn.has(domain) ? 'warn' : ''
}

/** @param {Cluster} cluster */
function figuresOf ({ status: { hosts, host, leaves, domains, counts, actors }, sites }) {
  const listed = hosts.filter((each) => !each.removed)
  const up = listed.filter((each) => each.up).length
  const probes = counts.cache_hits + counts.cache_misses
  const here = listed.length > 1 ? `on host ${host}` : ''
  return [
    figure('Hosts up', `${up} of ${listed.length}`, up < listed.length ? 'see Hosts below' : 'none is down', up < listed.length ? 'bad' : ''),
    figure('Leaves', number(leaves), `of ${count(domains, 'domain')}`),
    figure('Addresses', number(counts.addresses), here || `in ${count(counts.records, 'record')}`),
    figure('Lookups', number(counts.lookups), probes > 0 ? `${percent(counts.cache_hits, probes)} of cache probes hit` : here || 'since the start'),
    figure('Tuples', 'tuple' in actors ? number(actors.tuple) : '–', here || 'in the registry'),
    figure('Replicas', number(actors.replica), here || `of ${count(sites.length, 'site')}`)
  ]
}

/** @param {Cluster} cluster */
function hostTable ({ status, tree, sites }) {
  /** @type {Map<string, number>} */
  const partitions = new Map()
  for (const { directory, registry } of tree.domains.values()) {
    for (const host of [...directory, ...registry].flat()) partitions.set(host, (partitions.get(host) ?? 0) + 1)
  }
  const servers = sites.flatMap((site) => site.servers)
  const state = (/** @type {import('./api.js').Host} */ host) => {
    if (host.removed) return tag('removed', 'warn')
    if (!host.up) return tag('down', 'bad')
    return host.revision && host.revision !== status.revision ? tag('other revision', 'warn') : tag('up', 'good')
  }
  const live = Object.entries(status.actors).filter(([, live]) => live > 0).sort((a, b) => b[1] - a[1])
  return [
    table(['Host', 'State', '>Partitions', '>Site servers'], status.hosts.map((host) => [
      html('b', { title: host.api }, host.name),
      state(host),
      number(partitions.get(host.name) ?? 0),
      number(servers.filter((server) => server.host === host.name).length)
    ])),
    html('div', { class: 'padded' },
      html('p', { class: 'muted' }, `Live actors on host ${status.host}, version ${status.version}`),
      html('p', { class: 'tags' }, live.map(([kind, live]) => tag([html('b', {}, number(live)), kind.replaceAll('_', ' ')]))))
  ]
}

/**
 * @param {Cluster} cluster
 * @param {Domain} domain
 */
function actorTable ({ status, sites }, domain) {
  const down = new Set(status.hosts.filter((host) => !host.up).map((host) => host.name))
  const on = (/** @type {string[]} */ hosts) => html('span', { class: 'tags' },
    [...new Set(hosts)].map((host) => down.has(host) ? tag(`${host}, down`, 'bad') : tag(host)))
  /** @type {(name: string, partitions: string[][]) => import('./dom.js').Child[][]} */
  const partitioned = (name, partitions) =>
    partitions.length > 0 ? [[`${name}, ${count(partitions.length, 'partition')}`, on(partitions.flat())]] : []
  return table([domain.name, 'Runs on'], [
    ...partitioned('Directory node', domain.directory),
    ...partitioned('Registry', domain.registry),
    ...sites.flatMap(({ site, servers }) => servers.flatMap((server, index) => server.domain === domain.domain
      ? [[[index ? 'Secondary of ' : 'Primary of ', html('a', { href: link('documents', { site }) }, site)], on([server.host])]]
      : []))
  ])
}

/**
 * @param {Update[]} updates
 * @param {Domain} domain
 */
function updateTable (updates, domain) {
  const inside = updates.filter(({ from, to }) => [from, to].some((leaf) => leaf && contains(domain.domain, leaf)))
  if (inside.length === 0) {
    return empty(html('p', {}, `Nothing has moved in ${domain.name} lately. Add an object:`),
      code(`worldtree insert kettle 192.0.2.9:80 --in ${domain.leaves[0].name}`))
  }
  const journey = (/** @type {Update} */ { from, to }) =>
    from && to ? `${short(from)} → ${short(to)}` : to ? `inserted in ${short(to)}` : `deleted in ${short(from ?? '')}`
  return table(['Object', 'Update', '>Ago'], inside.slice(0, LISTED_UPDATES).map((update) => [
    html('a', { class: 'clipped', href: link('lookup', { handle: update.handle }) }, update.handle),
    html('span', { class: 'clipped' }, journey(update)),
    duration(update.age)
  ]))
}
