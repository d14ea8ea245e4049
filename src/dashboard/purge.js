// Purges copies of one site, and says what that matched.

import { Problem, ask } from './api.js'
import { html, show } from './dom.js'
import { count, readable, short, some } from './format.js'
import { card, code, failure, field, form, notice } from './widgets.js'

/** The host names no more. */
const MAX_MATCHED = 1000

/**
 * A typed path or URL, as the API takes it.
 * @param {import('./api.js').Site} site
 * @param {string} typed
 */
export function targetOf ({ site, aliases }, typed) {
  const text = typed.trim()
  if (text.startsWith('/') || text.includes('://')) return text
  return [site, ...aliases].includes(text.split(/[/:]/)[0].toLowerCase()) ? `http://${text}` : `/${text}`
}

export class Purger {
  #target = field('Path, URL or prefix', { placeholder: '/news/*', required: true })
  #button = html('button', { class: 'danger' })
  #outcome = html('div', { role: 'status' })
  /** @type {import('./api.js').Site | undefined} */
  #site

  element = card('Purge', 'drops copies at every server',
    form(() => this.#purge(), html('div', { class: 'padded' }, html('div', { class: 'fields' }, this.#target.element, this.#button))), this.#outcome)

  /**
   * @param {import('./api.js').Site} site
   * @param {string} path
   */
  aim (site, path) {
    this.#site = site
    this.#target.input.value = path
    show(this.#button, `Purge from ${site.site}`)
    show(this.#outcome)
  }

  async #purge () {
    const site = this.#site
    if (!site) return
    const target = targetOf(site, this.#target.input.value)
    show(this.#outcome, notice('warn', 'Purging…'))
    const options = { body: JSON.stringify({ paths: [target], matched: true }) }
    const outcome = await ask(`sites/${encodeURIComponent(site.site)}/purge`, options).catch(Problem.of)
    if (outcome instanceof Problem) return show(this.#outcome, failure(outcome))
    const [matched, late] = /** @type {string[][]} */ ([outcome.matched, outcome.unreachable])
    const isPrefix = target.endsWith('*')
    const many = `${isPrefix || matched.length === MAX_MATCHED ? 'at least ' : ''}${count(matched.length, 'document')}`
    const found = matched.length > 0
      ? [`Purged ${many} from ${site.site}: `, code(some(matched.map(readable))), '.']
      : [html('b', {}, 'Nothing matched. '), `No server of ${site.site} had a copy of `, code(readable(target)),
          isPrefix ? ' in use. Any that lay unused on a disk are purged.' : '. Check the spelling, or end it with * for a prefix.']
    show(this.#outcome, notice(matched.length === 0 || late.length > 0 ? 'warn' : 'good', found,
      late.length > 0 && ` Still to confirm it: ${some(late.map(short))}.`))
  }
}
