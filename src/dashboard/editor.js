// A text area that can mark a place in its text.

import { html, show } from './dom.js'

export class Editor {
  input = html('textarea', { 'aria-label': 'Query', spellcheck: 'false', autocapitalize: 'off', autocomplete: 'off', required: true })
  /** Lies under the text area with the same text, unseen but for the mark. It also gives the area its height. */
  #shadow = html('pre', { 'aria-hidden': 'true' })

  element = html('div', { class: 'editor' }, this.#shadow, this.input)

  constructor () {
    this.input.addEventListener('input', () => this.mark())
  }

  /** @param {string} text */
  set (text) {
    this.input.value = text
    this.mark()
  }

  /**
   * Marks the word at a place, or nothing. Both count from 1, and columns count characters, not UTF-16 units.
   * @param {number} [line]
   * @param {number} [column]
   */
  mark (line, column = 1) {
    const text = `${this.input.value} `
    this.input.ariaInvalid = line ? 'true' : null
    if (!line) return show(this.#shadow, text)
    const lines = text.split('\n')
    const before = [...lines.slice(0, line - 1), [...lines[line - 1] ?? ''].slice(0, column - 1).join('')].join('\n')
    const rest = text.slice(before.length)
    const [word] = /^\$?[\p{L}\p{N}_:.-]+|^./u.exec(rest) ?? ['']
    show(this.#shadow, before, html('mark', {}, word || ' '), rest.slice(word.length))
  }
}
