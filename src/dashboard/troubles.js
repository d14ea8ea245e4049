// What is wrong anywhere in the cluster. It heads every view.

import { html } from './dom.js'
import { count, short, some } from './format.js'
import { link } from './route.js'
import { code, notice, sentence } from './widgets.js'

/** @typedef {import('./main.js').Cluster} Cluster */

const MAX_NOTICES = 6

/** @param {import('./api.js').Status} status */
export const downHosts = ({ hosts }) => new Set(hosts.filter((host) => !host.up).map((host) => host.name))

/**
 * The leaves in which some partition of the registry has lost most of its copies.
 * @param {Cluster} cluster
 */
export function lostRegistries ({ status, tree }) {
  const down = downHosts(status)
  const isLost = (/** @type {string[]} */ hosts) => 2 * hosts.filter((host) => down.has(host)).length >= hosts.length
  return tree.root.leaves.filter((leaf) => leaf.registry.some(isLost))
}

/**
 * @param {import('./api.js').Site} site
 * @param {import('./api.js').Status} status
 */
function siteTrouble ({ site, servers }, { hosts }) {
  const up = servers.filter((server) => hosts.some((host) => host.up && host.name === server.host))
  const name = html('a', { href: link('documents', { site }) }, site)
  if (up.length === 0) return notice('bad', html('b', {}, 'A site is offline: '), name, '. The hosts of all its servers are down.')
  if (up.includes(servers[0])) return false
  const standby = up.find((server) => server.standby)
  return notice(standby ? 'warn' : 'bad', html('b', {}, 'A site has lost its primary: '), name,
    standby ? `. The standby in ${short(standby.domain)} has taken over.` : '. Its secondaries serve only the copies that they have.')
}

/** @param {Cluster} cluster */
export function troubles (cluster) {
  const { status, sites, failing } = cluster
  const { hosts, unreachable, problems, handovers } = status
  const down = hosts.filter((host) => !host.up && !host.removed).map((host) => host.name)
  const moving = [...new Set(handovers.map((handover) => short(handover.domain)))]
  const awaited = [...new Set(handovers.flatMap((handover) => handover.missing))]
  const lost = unreachable.map(short)
  const registries = lostRegistries(cluster).filter((leaf) => !unreachable.includes(leaf.domain)).map((leaf) => leaf.name)
  const ofSites = sites.map((site) => siteTrouble(site, status)).filter(Boolean)
  const services = failing.slice(0, MAX_NOTICES).map(({ handle, passing, failing }) => `${handle} (${failing} of ${passing + failing})`)
  return [
    down.length > 0 && notice('bad', html('b', {}, `${count(down.length, 'host is', 'hosts are')} down: `), some(down), '.'),
    lost.length > 0 && notice('bad', html('b', {}, `${count(lost.length, 'domain')} cannot be reached: `), some(lost),
      '. A leaf answers again when most of its hosts are back.'),
    registries.length > 0 && notice('bad', html('b', {}, 'The registry is down in '), some(registries), '.'),
    ...ofSites.slice(0, MAX_NOTICES),
    ofSites.length > MAX_NOTICES && notice('bad', `${count(ofSites.length - MAX_NOTICES, 'more site has', 'more sites have')} lost servers.`),
    services.length > 0 && notice(failing.some((service) => service.passing === 0) ? 'bad' : 'warn',
      html('b', {}, 'Services with failing addresses: '), services.join(', '), failing.length > MAX_NOTICES ? ' and more. ' : '. ',
      html('a', { href: link('services', { health: 'failing' }) }, 'See why')),
    moving.length > 0 && notice('warn', html('b', {}, `${count(moving.length, 'leaf is', 'leaves are')} being placed: `),
      some(moving), awaited.length > 0 ? `. Waiting for ${some(awaited)}.` : '.'),
    ...problems.slice(0, MAX_NOTICES).map((problem) => notice('warn', sentence(problem))),
    problems.length > MAX_NOTICES && notice('warn', code('worldtree status'), ` lists all ${problems.length} problems.`)
  ]
}
