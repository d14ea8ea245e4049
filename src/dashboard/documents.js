// The Documents view: what a site's replicas save, and why each document has its policy.

import { Problem, ask, repeat } from './api.js'
import { html, link, show } from './dom.js'
import { bytes, count, number, percent, rounded, short, some } from './format.js'
import { bar, button, card, code, empty, field, figure, form, heading, legend, notice, sentence, table, tag } from './widgets.js'

/**
 * @typedef {import('./api.js').Site} Site
 * @typedef {{domain: string, primary: boolean, in_touch: boolean, stored: number, disk_bytes: number, sent_bytes: number,
 *   fetched_bytes: number, responses: Record<string, number>, distrusted: string[]}} Server
 * @typedef {{servers: Server[], documents?: {path: string, policy: string, bytes: number}[]}} Overview
 * @typedef {{policy: string, adaptive: boolean, replicas: string[], evaluation: Record<string, number>,
 *   requests: number, updates: number}} Description
 */

const REFRESH_EVERY_MS = 2500

/** @type {[outcome: string, tone: string][]} */
const OUTCOMES = [['hit', 'good'], ['stale', 'warn'], ['validated', 'cache'], ['forwarded', 'plain'], ['error', 'bad']]

/** @type {Record<string, string>} */
const POLICIES = {
  proxy: 'keeps no copy',
  validate: 'asks before each use',
  ttl: 'uses a copy for a set time',
  alex: 'trusts old documents longer',
  invalidate: 'is told of each change',
  push: 'busy servers fetch ahead',
  mirror: 'all servers fetch ahead'
}

const EXAMPLE = `sites:
  www.localhost:
    primary: LEAF
    root: ./site
    secondaries:
      OTHER-LEAF: {disk: 1GiB}`

/** @type {<T>(items: T[], value: (item: T) => number | undefined) => number} */
const sum = (items, value) => items.reduce((total, item) => total + (value(item) ?? 0), 0)

const requestsAt = (/** @type {Server} */ server) => sum(Object.values(server.responses), Number)

/** @type {import('./main.js').ViewMaker} */
export function documents (cluster, signal) {
  const [tabs, figures] = [html('nav', { class: 'examples', 'aria-label': 'Sites' }), html('dl', { class: 'figures' })]
  const [servers, list, detail, purged] = [html('div'), html('div', { class: 'listing' }), html('div'), html('div', { role: 'status' })]
  const other = field('Path', { placeholder: '/any/other/document', required: true })
  const purge = button('Purge', purgeChosen, 'danger')
  let [name, path] = ['', '']
  let polling = new AbortController()
  const site = () => cluster.sites.find((each) => each.site === name) ?? cluster.sites.at(0)
  const route = () => `sites/${encodeURIComponent(site()?.site ?? '')}`

  /** @param {AbortSignal} signal */
  async function poll (signal) {
    const chosen = site()
    ;[content.hidden, none.hidden] = [!chosen, Boolean(chosen)]
    if (!chosen) return
    show(tabs, 'Site', cluster.sites.map((each) =>
      html('a', { class: 'chip', href: link('documents', { site: each.site }), 'aria-current': each === chosen && 'true' }, each.site)))
    /** @type {Overview} */
    const overview = await ask(route(), { signal })
    overview.documents?.sort((a, b) => a.path.localeCompare(b.path))
    path ||= overview.documents?.[0]?.path ?? ''
    show(figures, figuresOf(chosen, overview.servers))
    show(servers, serverTable(chosen, overview.servers))
    show(list, documentTable(chosen, overview.documents, path))
    purge.hidden = !path
    if (!path) return show(detail, empty('Enter a path to see its policy.'))
    const described = await ask(`${route()}/documents`, { parameters: { path }, signal }).catch(Problem.of)
    if (signal.aborted) return
    show(detail, html('div', { class: 'padded' }, html('h3', {}, code(path)),
      described instanceof Problem ? notice('warn', sentence(described.message)) : explain(described)))
  }

  async function purgeChosen () {
    const target = path
    show(purged, notice('warn', 'Purging…'))
    const outcome = await ask(`${route()}/purge`, { body: JSON.stringify({ paths: [target] }) }).catch(Problem.of)
    if (outcome instanceof Problem) return show(purged, notice('bad', sentence(outcome.message)))
    const late = outcome.unreachable.map(short)
    show(purged, notice(late.length > 0 ? 'warn' : 'good', 'Purged ', code(target),
      late.length > 0 ? `. Still to confirm it: ${some(late)}.` : ' at every server.'))
  }

  const finder = form(() => {
    location.hash = link('documents', { site: site()?.site ?? '', path: other.input.value.trim().replace(/^\/?/, '/') })
  }, html('div', { class: 'fields padded' }, other.element, html('button', {}, 'Show')))
  const content = html('div', { class: 'stack' }, tabs, figures,
    html('div', { class: 'columns wide-right' },
      card('Documents', 'lately fetched', list, finder),
      card('Policy', purge, purged, detail)),
    card('Servers', legend(OUTCOMES), servers))
  const none = card('No sites yet', null, html('div', { class: 'padded' },
    html('p', {}, 'Give a host a ', code('web'), ' address, add a site to the topology, and save it.'), html('pre', {}, EXAMPLE)))

  return {
    element: html('div', { class: 'stack' },
      heading('Documents', 'Secondaries keep copies of a site near its readers. Each document takes the policy that costs least on its own traffic.'),
      content, none),
    go (state) {
      [name, path] = [state.get('site') ?? '', state.get('path') ?? '']
      show(purged)
      show(detail, empty('Loading…'))
      polling.abort()
      polling = new AbortController()
      const mine = AbortSignal.any([signal, polling.signal])
      repeat(REFRESH_EVERY_MS, mine, () => poll(mine))
    }
  }
}

/**
 * @param {Site} site
 * @param {Server[]} servers
 */
function figuresOf (site, servers) {
  const secondaries = servers.filter((server) => !server.primary)
  const [hits, requests] = [sum(secondaries, ({ responses }) => responses.hit + responses.stale), sum(secondaries, requestsAt)]
  const [sent, fetched] = [sum(secondaries, (server) => server.sent_bytes), sum(secondaries, (server) => server.fetched_bytes)]
  const used = sum(secondaries, (server) => server.disk_bytes)
  const quota = sum(site.servers.filter(({ domain }) => secondaries.some((server) => server.domain === domain)), (server) => server.quota)
  const well = servers.filter((server) => server.in_touch).length
  return [
    figure('Hit ratio', percent(hits, requests), `of ${count(requests, 'request')} at secondaries`),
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
  return table(columns, site.servers.map(({ domain, host, quota }, index) => {
    const place = [html('span', { class: 'clipped' }, html('b', {}, short(domain)), ' ', index === 0 && tag('primary')), host]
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
  return table(['Path', 'Policy', '>Size'], listed.map(({ path, policy, bytes: size }) => [
    html('a', { class: 'clipped', href: link('documents', { site, path }), title: path, 'aria-current': path === chosen && 'true' }, path),
    tag(policy),
    bytes(size)
  ]))
}

/** @param {Description} description */
function explain ({ policy, adaptive, replicas, evaluation, requests, updates }) {
  const costs = Object.entries(evaluation).sort((a, b) => a[1] - b[1])
  const most = costs.at(-1)?.[1] ?? 0
  return [
    html('p', { class: 'tags' }, tag(policy, 'good'), html('span', { class: 'muted' }, adaptive ? 'chosen by simulation; replicas in' : 'set in the topology; replicas in'),
      replicas.map((domain) => tag(short(domain)))),
    html('p', { class: 'muted' }, `The cost of each policy on the last ${count(requests, 'request')} and ${count(updates, 'update')}.`,
      adaptive && ' It switches for a saving of a tenth.'),
    html('ul', { class: 'costs', 'aria-label': 'Cost of each policy' }, costs.map(([name, cost]) =>
      html('li', { 'aria-current': name === policy && 'true' },
        html('b', {}, name), html('span', { class: 'muted' }, POLICIES[name]),
        bar([[cost, name === policy ? 'good' : 'plain']], most), html('span', { class: 'numeric' }, rounded(cost)))))
  ]
}
