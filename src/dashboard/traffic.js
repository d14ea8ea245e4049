// A site's last hour, and the origins and peers behind it.

import { html, svg } from './dom.js'
import { bytes, count, duration, latency, number, percent, short } from './format.js'
import { code, empty, table, tag } from './widgets.js'

/**
 * @typedef {{requests: number, errors: number, hits: number, seconds: number, p95?: number}} Requests
 * @typedef {{domain: string, address: string, requests: number, failures: number, seconds: number}} Origin
 * @typedef {{site: string, leaf: string, quota: number, used: number, refusal?: string,
 *   audits?: {passed: number, failed: number, quarantine: number}}} Traded
 * @typedef {{name: string, heard?: number, placed: Traded[], hosted: Traded[]}} Peer
 */

/** A peer is heard every second. */
const IN_TOUCH_SECONDS = 10

const mean = (/** @type {Requests} */ { seconds, requests }) => seconds / (requests || 1)

/**
 * @param {Requests} hour
 * @param {Requests[]} minutes
 */
export function lastHour (hour, minutes) {
  /** @type {(label: string, tone: string, note: string, value: (of: Requests) => number, text: (of: Requests) => string, top?: number) => Element} */
  const chart = (label, tone, note, value, text, top = Math.max(...minutes.map(value))) => html('div', {},
    html('dt', {}, label), html('dd', {}, text(hour)), html('dd', { class: 'note' }, note),
    html('dd', {}, svg('svg', { class: `minutes ${tone}`, viewBox: `0 0 ${minutes.length} 1`, preserveAspectRatio: 'none', role: 'img', 'aria-label': `${label} in each minute` },
      minutes.map((minute, index) => {
        const height = value(minute) > 0 ? Math.max(0.04, value(minute) / top) : 0
        const ago = minutes.length - 1 - index
        return svg('rect', { x: index, y: 1 - height, width: 0.8, height }, svg('title', {}, `${ago ? `${ago} min ago` : 'This minute'}: ${text(minute)}`))
      }))))
  const slowest = hour.p95 ? `on average; 95% within ${latency(hour.p95)}` : 'on average; 5% took over a minute'
  return [
    chart('Requests', 'plain', 'in the last hour', (of) => of.requests, (of) => number(of.requests)),
    chart('Errors', 'bad', `${percent(hour.errors, hour.requests)} had a status of 500 or more`, (of) => of.errors, (of) => number(of.errors)),
    chart('Latency', 'moving', hour.requests ? slowest : 'no request yet', mean, (of) => of.requests ? latency(mean(of)) : '–'),
    chart('Hit ratio', 'good', 'were answered from a copy', (of) => of.hits / (of.requests || 1), (of) => percent(of.hits, of.requests), 1)
  ]
}

/**
 * @param {import('./api.js').Site} site
 * @param {Origin[]} origins
 */
export function originTable ({ source }, origins) {
  const lead = html('p', { class: 'padded muted' }, html('span', {}, 'Its content comes from ', code(source), '.'))
  return [lead, origins.length > 0 && table(['Origin', 'Asked by', '>Requests', '>No response', '>Latency'], origins.map((origin) => [
    code(origin.address),
    short(origin.domain),
    number(origin.requests),
    origin.failures > 0 ? tag(number(origin.failures), 'bad') : '0',
    origin.requests > origin.failures ? latency(origin.seconds / (origin.requests - origin.failures)) : '–'
  ]), 'folding')]
}

/**
 * @param {Peer} peer
 * @param {Traded} traded
 */
function stateOf ({ heard }, { refusal, audits }) {
  if (heard === undefined || heard > IN_TOUCH_SECONDS) return tag('not heard', 'bad')
  if (refusal) return [tag('not served', 'bad'), ` ${refusal}`]
  return audits?.quarantine ? tag(`gets no clients for ${duration(audits.quarantine)}`, 'bad') : tag('served', 'good')
}

/**
 * This site at peers, and their sites here.
 * @param {string} site
 * @param {Peer[]} peers
 */
export function peerTable (site, peers) {
  const rows = peers.flatMap((peer) => [...peer.placed.filter((each) => each.site === site), ...peer.hosted].map((each) => [
    html('b', { class: 'name' }, peer.name),
    peer.hosted.includes(each) ? `its ${each.site}, in our ${short(each.leaf)}` : `this site, in its ${each.leaf}`,
    stateOf(peer, each),
    `${bytes(each.used)} of ${bytes(each.quota)}`,
    each.audits && `${count(each.audits.passed, 'passed', 'passed')}, ${each.audits.failed} failed`
  ]))
  return rows.length > 0 ? table(['Peer', 'Trade', 'State', 'Disk', 'Audits'], rows, 'folding') : empty('No other cluster serves this site.')
}
