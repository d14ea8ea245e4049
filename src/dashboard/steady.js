// A list that keeps its rows in place while somebody is about to pick one.

import { html, show } from './dom.js'

/** A finger gives no sign of hovering, so the rows rest this long after a touch. */
const AFTER_TOUCH_MS = 3000

const targets = (/** @type {Element} */ element) =>
  [...element.querySelectorAll('a, button')].map((each) => each.getAttribute('href') ?? each.getAttribute('value')).join('\n')

export class Steady {
  #isPointedAt = false
  #touched = 0
  /** @type {import('./dom.js').Child[] | undefined} */
  #held

  /** @param {string} [style] */
  constructor (style = '') {
    this.element = html('div', { class: `steady ${style}` })
    const release = () => this.#held && this.refresh(...this.#held)
    this.element.addEventListener('pointerover', ({ pointerType }) => {
      if (pointerType === 'mouse') this.#isPointedAt = true
      else this.#touched = Date.now()
    })
    this.element.addEventListener('pointerleave', () => {
      this.#isPointedAt = false
      release()
    })
    this.element.addEventListener('focusout', () => setTimeout(release))
  }

  /**
   * For what the reader has asked for.
   * @param {import('./dom.js').Child[]} children
   */
  show (...children) {
    this.#held = undefined
    this.element.classList.remove('held')
    show(this.element, ...children)
  }

  /**
   * For news. Those that would move a link wait until the pointer and the keyboard's focus have left.
   * @param {import('./dom.js').Child[]} children
   */
  refresh (...children) {
    const isInUse = this.#isPointedAt || this.element.matches(':has(:focus-visible)') || Date.now() - this.#touched < AFTER_TOUCH_MS
    const [present, wanted] = [targets(this.element), html('div', {}, ...children)]
    const nodes = [...wanted.childNodes]
    if (!isInUse || !present || present === targets(wanted)) return this.show(nodes)
    this.#held = nodes
    this.element.classList.add('held')
  }
}
