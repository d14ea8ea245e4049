// The World view's tables of hosts: all of them, what one runs, and those that a domain needs.

import { html } from './dom.js'
import { count, number, short, some } from './format.js'
import { link } from './route.js'
import { ancestry, contains } from './tree.js'
import { downHosts } from './troubles.js'
import { notice, pick, sentence, table, tag } from './widgets.js'

/**
 * @typedef {import('./main.js').Cluster} Cluster
 * @typedef {import('./tree.js').Domain} Domain
 * @typedef {{name: string, version: string, actors: Record<string, number>, counts: Record<string, number>,
 *   updates: import('./api.js').Update[]}} Figures
 */

const MAX_NAMED = 40

const hostLink = (/** @type {string} */ host, isChosen = false) => pick(link('world', { host }), host, isChosen)

/**
 * @param {Cluster} cluster
 * @param {string} name
 */
function stateOf ({ status, isLost }, name) {
  const host = status.hosts.find((each) => each.name === name)
  if (isLost || !host) return tag('unknown')
  if (host.removed) return tag('removed', 'warn')
  if (!host.up) return tag('down', 'bad')
  if (host.revision && host.revision !== status.revision) return tag('other revision', 'warn')
  return host.problems.length > 0 ? tag(`up, ${count(host.problems.length, 'problem')}`, 'warn') : tag('up', 'good')
}

/**
 * @param {Cluster} cluster
 * @param {string} chosen
 */
export function hostTable (cluster, chosen) {
  /** @type {Map<string, number>} */
  const partitions = new Map()
  for (const { directory, registry } of cluster.tree.domains.values()) {
    for (const host of [...directory, ...registry].flat()) partitions.set(host, (partitions.get(host) ?? 0) + 1)
  }
  const servers = cluster.sites.flatMap((site) => site.servers)
  return table(['Host', 'State', '>Partitions', '>Site servers'], cluster.status.hosts.map(({ name }) => [
    hostLink(name, name === chosen),
    stateOf(cluster, name),
    number(partitions.get(name) ?? 0),
    number(servers.filter((server) => server.host === name).length)
  ]))
}

/**
 * @param {Cluster} cluster
 * @param {string} name
 * @param {Figures | undefined} figures
 */
export function runBy (cluster, name, figures) {
  const host = cluster.status.hosts.find((each) => each.name === name)
  if (!host) return notice('warn', `The topology has no host ${name}.`)
  /** @type {(label: string, role: 'directory' | 'registry') => string[][]} */
  const row = (label, role) => {
    const own = [...cluster.tree.domains.values()].filter((domain) => domain[role].flat().includes(name))
    return own.length > 0 ? [[label, some(own.map((domain) => domain.name), MAX_NAMED)]] : []
  }
  const live = Object.entries(figures?.actors ?? {}).filter(([, live]) => live > 0).sort((a, b) => b[1] - a[1])
  return [
    html('div', { class: 'padded' },
      html('p', { class: 'tags' }, html('b', {}, `Host ${name}`), stateOf(cluster, name), figures && tag(`version ${figures.version}`), host.api && tag(host.api)),
      host.problems.map((problem) => notice('warn', sentence(problem))),
      live.length > 0 && html('p', { class: 'tags' }, live.map(([kind, live]) => tag([html('b', {}, number(live)), kind.replaceAll('_', ' ')])))),
    table(['It runs', 'In'], [
      ...row('Directory nodes', 'directory'),
      ...row('Registries', 'registry'),
      ...cluster.sites.flatMap(({ site, servers }) => servers.flatMap((server, index) =>
        server.host === name ? [[serverOf(site, index), short(server.domain)]] : []))
    ])
  ]
}

/**
 * @param {string} site
 * @param {number} index
 */
const serverOf = (site, index) => [index ? 'Secondary of ' : 'Primary of ', html('a', { href: link('documents', { site }) }, site)]

/**
 * @param {Cluster} cluster
 * @param {Domain} domain
 */
export function actorTable ({ status, sites }, domain) {
  const down = downHosts(status)
  const on = (/** @type {string[]} */ hosts) => html('span', { class: 'tags' },
    [...new Set(hosts)].map((host) => down.has(host) ? tag(`${host}, down`, 'bad') : tag(host)))
  /** @type {(name: string, partitions: string[][]) => import('./dom.js').Child[][]} */
  const partitioned = (name, partitions) =>
    partitions.length > 0 ? [[`${name}, ${count(partitions.length, 'partition')}`, on(partitions.flat())]] : []
  return table([domain.name, 'Runs on'], [
    ...partitioned('Directory node', domain.directory),
    ...partitioned('Registry', domain.registry),
    ...sites.flatMap(({ site, servers }) => servers.flatMap((server, index) =>
      server.domain === domain.domain ? [[serverOf(site, index), on([server.host])]] : []))
  ])
}

/**
 * The hosts of everything inside a domain, and of the nodes through which it finds the rest.
 * @param {Cluster} cluster
 * @param {Domain} region
 */
export function neededBy (cluster, region) {
  const inside = [...cluster.tree.domains.values()].filter(({ domain }) => contains(region.domain, domain))
  const above = ancestry(region).slice(0, -1)
  const rows = cluster.status.hosts.flatMap(({ name }) => {
    const runs = (/** @type {Domain[]} */ domains) =>
      domains.filter(({ directory, registry }) => [...directory, ...registry].flat().includes(name)).map((domain) => domain.name)
    const sites = cluster.sites.filter(({ servers }) => servers.some((server) => contains(region.domain, server.domain)) &&
      servers.some((server, index) => server.host === name && (index === 0 || contains(region.domain, server.domain))))
    const parts = [some(runs(inside), 4), runs(above).length > 0 && `${some(runs(above))} above it`, some(sites.map(({ site }) => site), 2)].filter(Boolean)
    return parts.length > 0 ? [[hostLink(name), stateOf(cluster, name), parts.join('; ')]] : []
  })
  return table([`${region.name} needs`, 'State', 'For'], rows)
}
