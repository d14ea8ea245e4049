// Explains a document's policy: why it holds now, and what each policy would have cost.

import { html } from './dom.js'
import { bytes, count, latency, rounded, short } from './format.js'
import { bar, legend, sentence, tag } from './widgets.js'

/**
 * @typedef {{seconds: number, megabytes: number, stale_responses: number}} Parts
 * @typedef {{policy: string, adaptive: boolean, replicas: string[], evaluation: Record<string, number>,
 *   parts: Record<string, Parts | undefined>, prices: Parts, reason: string, requests: number, updates: number}} Description
 */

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

/** @type {[part: keyof Parts, label: string, tone: string][]} */
const PARTS = [['seconds', 'waiting', 'moving'], ['megabytes', 'traffic', 'cache'], ['stale_responses', 'stale responses', 'warn']]

/** @param {Parts} parts */
const inWords = ({ seconds, megabytes, stale_responses: stale }) =>
  `${latency(seconds)} waited, ${bytes(Math.round(1e6 * megabytes))} sent${stale > 0 ? `, ${rounded(stale)} stale` : ''}`

/** @param {Description} description */
export function explain ({ policy, replicas, evaluation, parts, prices, reason, requests, updates }) {
  const costs = Object.entries(evaluation).sort((a, b) => a[1] - b[1])
  const most = costs.at(-1)?.[1] ?? 0
  const row = (/** @type {[string, number]} */ [name, cost]) => {
    const own = parts[name]
    return html('li', { 'aria-current': name === policy && 'true' },
      html('span', {}, html('b', {}, name), html('small', {}, POLICIES[name])),
      html('span', {}, bar(own ? PARTS.map(([part, , tone]) => [own[part] * prices[part], tone]) : [[cost, 'plain']], most), own && html('small', {}, inWords(own))),
      html('span', { class: 'numeric' }, rounded(cost)))
  }
  return [
    html('p', { class: 'tags' }, tag(policy, 'good'), html('span', { class: 'muted' }, 'with replicas in'), replicas.map((domain) => tag(short(domain)))),
    reason && html('p', {}, sentence(reason), '.'),
    html('p', { class: 'muted' }, `These are the points that each policy would cost on the last ${count(requests, 'request')} and ${count(updates, 'update')}. `,
      `A second that a client waits costs ${rounded(prices.seconds)}, a megabyte between servers ${rounded(prices.megabytes)}, `,
      `and a stale response ${rounded(prices.stale_responses)}.`),
    html('div', { class: 'aside' }, legend(PARTS.map(([, label, tone]) => [label, tone]))),
    html('ul', { class: 'costs', 'aria-label': 'Cost of each policy' }, costs.map(row))
  ]
}
