// Follows the requests of a site as they end.

import { Problem, latestOnly, parseJson, reconnecting, stream } from './api.js'
import { html, show } from './dom.js'
import { clock, latency, readable, short } from './format.js'
import { PAUSED, inTurn } from './turns.js'
import { card, code, empty, failure, notice, table, tag, toggle } from './widgets.js'

/**
 * @typedef {{time: string, leaf: string, method: string, target: string, status: number, seconds: number, cache: string,
 *   upstream?: string, error?: string}} Line
 */

const MAX_LINES = 15

export class LiveLog {
  #lines = html('div')
  #site = ''
  #next
  #switch

  /**
   * @param {AbortSignal} signal
   * @param {boolean} isOn
   */
  constructor (signal, isOn) {
    this.#next = latestOnly(signal)
    this.#switch = toggle('Follow', isOn)
    this.#switch.input.addEventListener('change', () => this.follow(this.#site))
    this.element = card('Log', this.#switch.element, this.#lines)
  }

  /** @param {string} site */
  follow (site) {
    const [signal, isSame] = [this.#next(), site === this.#site]
    this.#site = site
    if (this.#switch.input.checked && site) {
      inTurn(signal, (signal) => this.#read(signal), () => show(this.#lines, notice('warn', PAUSED)))
    } else if (!isSame || !this.#lines.querySelector('table')) {
      show(this.#lines, empty('Switch on Follow to see requests as they come. ', code(`worldtree logs ${site}`), ' prints the earlier ones.'))
    }
  }

  /** @param {AbortSignal} signal */
  async #read (signal) {
    const open = () => stream(`sites/${encodeURIComponent(this.#site)}/log`, { parameters: { format: 'json', follow: 'true' }, signal }, '\n')
    /** @type {Line[]} */
    let lines = []
    show(this.#lines, empty('Waiting for a request…'))
    for await (const news of reconnecting(signal, open)) {
      if (signal.aborted) return
      if (!(news instanceof Problem)) lines = [...news.slice(-MAX_LINES).map(parseJson).reverse(), ...lines].slice(0, MAX_LINES)
      show(this.#lines, news instanceof Problem && failure(news), lines.length > 0 ? lineTable(lines) : empty('Waiting for a request…'))
    }
  }
}

/** @param {Line[]} lines */
const lineTable = (lines) => table(['Request', 'Time', 'Leaf', 'Status', '>Took', 'Cache', 'Asked'], lines.map((line) => [
  code(`${line.method} ${readable(line.target.slice(0, 300))}${line.target.length > 300 ? '…' : ''}`),
  clock(Date.parse(line.time) / 1000),
  short(line.leaf),
  [tag(line.status, line.status >= 500 ? 'bad' : line.status >= 400 ? 'warn' : 'good'), line.error && ` ${line.error}`],
  latency(line.seconds),
  line.cache,
  line.upstream
]), 'folding')
