// Photographs every view of the demo, in both themes and at phone width.
//
// Usage: node tests/dashboard/screenshots.js FOLDER
// The one in the manual is world-light.png, made smaller by pngquant.

import { join } from 'node:path'
import { World, card, launch, shows, visit } from './rig.js'

const folder = process.argv[2] ?? '.'
const [browser, demo] = [await launch(), await World.demo()]

/** @type {Record<string, import('playwright-core').BrowserContextOptions & {from: string}>} */
const LOOKS = {
  dark: { colorScheme: 'dark', from: 'tokyo' },
  phone: { viewport: { width: 390, height: 800 }, from: 'chicago' },
  light: { colorScheme: 'light', from: 'sydney' }
}

try {
  for (const [look, { from, ...options }] of Object.entries(LOOKS)) {
    await visit(browser, `${demo.url}/#lookup?handle=printer&from=${from}`, options, async (page) => {
      const shoot = async (/** @type {string} */ name, /** @type {string} */ loaded) => {
        await page.locator(loaded).first().waitFor({ state: 'attached' })
        await page.screenshot({ path: join(folder, `${name}-${look}.png`), fullPage: true })
      }
      await shoot('lookup', '.steps')
      await page.getByRole('button', { name: 'Ask again' }).click()
      await shoot('lookup-again', '.asks b:nth-of-type(2)')
      for (const [view, loaded] of [['services', '.folding td'], ['registry', '.results td'], ['documents', '.costs'], ['topology', 'pre.xml'], ['world', '.flights > g:nth-child(10)']]) {
        await page.goto(`${demo.url}/#${view}`)
        if (view === 'world') await shows(card(page, 'Latest updates'), 'plane')
        await shoot(view, loaded)
      }
    })
  }
} finally {
  await Promise.all([browser.close(), demo.end()])
}
