// The Sites view: how a site is doing, what its replicas save, and why each document has its policy.

import { Problem, latestOnly, poll } from './api.js'
import { html, reveal, show } from './dom.js'
import { bytes, number, percent, readable, short, sum } from './format.js'
import { LiveLog } from './log.js'
import { explain } from './policy.js'
import { Purger, targetOf } from './purge.js'
import { link } from './route.js'
import { Steady } from './steady.js'
import { lastHour, originTable, peerTable } from './traffic.js'
import { bar, card, code, empty, failure, field, figure, form, heading, legend, notice, pick, table, tag } from './widgets.js'

/**
 * @typedef {import('./api.js').Site} Site
 * @typedef {import('./traffic.js').Requests} Requests
 * @typedef {{domain: string, primary: boolean, in_touch: boolean, stored: number, disk_bytes: number, sent_bytes: number,
 *   fetched_bytes: number, responses: Record<string, number>, distrusted: string[]}} Server
 * @typedef {{servers: Server[], documents?: {path: string, policy: string, bytes: number}[],
 *   origins: import('./traffic.js').Origin[], hour: Requests, minutes: Requests[]}} Overview
 */

const REFRESH_EVERY_MS = 2500
/** The host lists no more. */
const MAX_LISTED = 100

/** @type {[outcome: string, tone: string][]} */
const OUTCOMES = [['hit', 'good'], ['stale', 'warn'], ['validated', 'cache'], ['forwarded', 'plain'], ['error', 'bad']]

const EXAMPLE = `sites:
  www.localhost:
    primary: LEAF
    root: ./site
    secondaries:
      OTHER-LEAF: {disk: 1GiB}`

const requestsAt = (/** @type {Server} */ server) => sum(Object.values(server.responses), Number)

/** @type {import('./main.js').ViewMaker} */
export function documents (cluster, signal) {
  const [tabs, unknown] = [html('nav', { class: 'examples', 'aria-label': 'Sites' }), html('div')]
  const [hour, figures] = [html('dl', { class: 'figures' }), html('dl', { class: 'figures' })]
  const [servers, origins, peers, detail] = [html('div'), html('div'), html('div'), html('div')]
  const [list, purger, log] = [new Steady('listing choices'), new Purger(), new LiveLog(signal, Boolean(cluster.status.demo))]
  const other = field('Path', { placeholder: '/any/other/document', required: true })
  const policy = card('Policy', null, detail)
  const [nextSite, nextDocument] = [latestOnly(signal), latestOnly(signal)]
  let [name, path] = ['', '']
  /** @type {string | undefined} The site whose figures are on the page. */
  let loaded
  /** @type {Overview | undefined} */
  let overview
  const site = () => name ? cluster.sites.find((each) => [each.site, ...each.aliases].includes(name)) : cluster.sites.at(0)
  const routeOf = (/** @type {Site} */ { site }) => `sites/${encodeURIComponent(site)}`

  /** @param {import('./dom.js').Child} note What stands in the figures' place. */
  function clear (note) {
    overview = undefined
    for (const part of [hour, figures, origins]) show(part)
    show(servers, note)
    list.show()
  }

  /** @param {Site | undefined} chosen */
  function loadSite (chosen) {
    const signal = nextSite()
    loaded = chosen?.site
    clear(empty('Loading…'))
    show(peers)
    log.follow(loaded ?? '')
    loadDocument(chosen, path)
    if (!chosen) return
    poll(REFRESH_EVERY_MS, routeOf(chosen), { signal }, (/** @type {Overview | Problem} */ outcome) => {
      if (outcome instanceof Problem) return clear(failure(outcome))
      const present = site() ?? chosen
      overview = outcome
      if (!path && overview.documents?.length) loadDocument(chosen, overview.documents[0].path, false)
      show(hour, lastHour(overview.hour, overview.minutes))
      show(figures, figuresOf(present, overview.servers))
      show(servers, serverTable(present, overview.servers))
      show(origins, originTable(present, overview.origins))
      list.refresh(documentTable(present, overview.documents, path))
    })
    poll(2 * REFRESH_EVERY_MS, 'peers', { signal }, (outcome) =>
      show(peers, outcome instanceof Problem ? failure(outcome) : peerTable(chosen.site, outcome.peers)))
  }

  /**
   * @param {Site | undefined} chosen
   * @param {string} target
   * @param {boolean} [isAsked] Whether the reader has picked it. Otherwise what they typed for a purge stays.
   */
  function loadDocument (chosen, target, isAsked = true) {
    const signal = nextDocument()
    path = target
    show(detail, empty(path ? 'Loading…' : 'Enter a path to see its policy.'))
    if (chosen && isAsked) purger.aim(chosen, path)
    if (!chosen || !path) return
    poll(REFRESH_EVERY_MS, `${routeOf(chosen)}/documents`, { parameters: { path }, signal }, (outcome) =>
      show(detail, html('div', { class: 'padded' }, html('h3', {}, code(readable(target))), outcome instanceof Problem ? failure(outcome) : explain(outcome))))
  }

  function refresh () {
    const [chosen, { sites }] = [site(), cluster]
    ;[content.hidden, none.hidden, tabs.hidden, unknown.hidden] = [!chosen, sites.length > 0, sites.length === 0, Boolean(chosen) || !name]
    show(unknown, notice('bad', 'The topology has no site ', code(name), '.'))
    show(tabs, 'Site', sites.map((each) =>
      html('a', { class: 'chip', href: link('documents', { site: each.site }), 'aria-current': each === chosen && 'true' }, each.site)))
    if (chosen?.site !== loaded) loadSite(chosen)
  }

  const finder = form(() => {
    const chosen = site()
    if (chosen) location.hash = link('documents', { site: chosen.site, path: targetOf(chosen, other.input.value) })
  }, html('div', { class: 'padded' }, html('div', { class: 'fields' }, other.element, html('button', {}, 'Show'))))
  const content = html('div', { class: 'stack' }, hour, figures,
    card('Servers', legend(OUTCOMES), servers),
    html('div', { class: 'columns wide-right' },
      html('div', { class: 'stack' }, card('Documents', 'lately fetched', list.element, finder), purger.element),
      policy),
    html('div', { class: 'columns' }, card('Origins', 'since each server started', origins), card('Peers', null, peers)),
    log.element)
  const none = card('No sites yet', null, html('div', { class: 'padded' },
    html('p', {}, 'Give a host a ', code('web'), ' address, add a site to the topology, and save it.'), html('pre', {}, EXAMPLE)))

  return {
    element: html('div', { class: 'stack' },
      heading('Sites', 'Secondaries keep copies of a site near its readers. Each document takes the policy that costs least on its own traffic.'),
      unknown, tabs, content, none),
    refresh,
    go (state, isPick) {
      [name, path] = [state.get('site')?.toLowerCase() ?? '', state.get('path') ?? '']
      const chosen = site()
      if (chosen?.site === loaded) loadDocument(chosen, path)
      refresh()
      if (chosen && overview) list.show(documentTable(chosen, overview.documents, path))
      if (isPick && path) reveal(policy)
    }
  }
}

/**
 * @param {Site} site
 * @param {Server[]} servers
 */
function figuresOf (site, servers) {
  const secondaries = servers.filter((server) => !server.primary)
  const [sent, fetched] = [sum(secondaries, (server) => server.sent_bytes), sum(secondaries, (server) => server.fetched_bytes)]
  const used = sum(secondaries, (server) => server.disk_bytes)
  const quota = sum(site.servers.filter(({ domain }) => secondaries.some((server) => server.domain === domain)), (server) => server.quota)
  const well = servers.filter((server) => server.in_touch).length
  return [
    figure('Traffic saved', bytes(sent - fetched), `${bytes(sent)} served, ${bytes(fetched)} fetched`),
    figure('Quota used', percent(used, quota), `${bytes(used)} of ${bytes(quota)}`),
    figure('Servers in touch', `${well} of ${site.servers.length}`, `primary in ${short(site.servers[0].domain)}`, well < site.servers.length ? 'warn' : '')
  ]
}

/**
 * @param {Site} site
 * @param {Server[]} servers
 */
function serverTable (site, servers) {
  const distrusted = servers.flatMap((server) => server.distrusted)
  const columns = ['Leaf', 'Host', 'State', '>Requests', 'Responses', '>Copies', 'Quota']
  return table(columns, site.servers.map(({ domain, host, quota, standby }, index) => {
    const place = [html('span', { class: 'name' }, html('b', {}, short(domain)), ' ', index === 0 && tag('primary'), standby && tag('standby')), host]
    const server = servers.find((each) => each.domain === domain)
    if (!server) return [...place, tag('no figures', 'warn'), '', '', '', '']
    const trouble = distrusted.includes(domain) ? 'failed an audit' : !server.in_touch && 'out of touch'
    const requests = requestsAt(server)
    return [
      ...place,
      trouble ? tag(trouble, 'bad') : tag('serving', 'good'),
      number(requests),
      html('span', { class: 'metered' }, bar(OUTCOMES.map(([outcome, tone]) => [server.responses[outcome], tone]), requests),
        requests > 0 ? `${percent(server.responses.hit + server.responses.stale, requests)} hits` : 'none yet'),
      number(server.stored),
      quota !== undefined && html('span', { class: 'metered' }, bar([[server.disk_bytes, 'good']], quota), `${bytes(server.disk_bytes)} of ${bytes(quota)}`)
    ]
  }), 'folding')
}

/**
 * @param {Site} site
 * @param {Overview['documents']} listed
 * @param {string} chosen
 */
function documentTable ({ site, servers }, listed, chosen) {
  if (!listed) return empty(`The primary did not answer. Check its host, ${servers[0].host}, or open that host’s dashboard.`)
  if (listed.length === 0) return empty('No secondary has fetched a document yet. Request one at the web address of a secondary.')
  return [
    table(['Path', 'Policy', '>Size'], listed.toSorted((a, b) => a.path.localeCompare(b.path)).map(({ path, policy, bytes: size }) =>
      [pick(link('documents', { site, path }), readable(path), path === chosen), tag(policy), bytes(size)])),
    listed.length === MAX_LISTED && empty(`Only the latest ${MAX_LISTED} are listed. Enter the path of any other.`)
  ]
}
