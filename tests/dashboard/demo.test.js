// Drives each view against `worldtree demo`.

import assert from 'node:assert/strict'
import { once } from 'node:events'
import { get } from 'node:http'
import { after, test } from 'node:test'
import { World, card, eventually, launch, shows, visit } from './rig.js'

/** @typedef {import('playwright-core').Page} Page */

const MARKUP = '<img src=x onerror=alert(1)>&amp;'

const browser = await launch()
const demo = await World.demo()
after(() => Promise.all([browser.close(), demo.end()]))

/** @type {(hash: string, use: (page: Page) => Promise<void>, options?: Parameters<typeof visit>[2]) => Promise<void>} */
const open = (hash, use, options = {}) => visit(browser, `${demo.url}/${hash}`, options, use)

/** @type {(page: Page, name: string) => Promise<void>} */
const press = (page, name) => page.getByRole('button', { name, exact: true }).click()

/** @type {(page: Page, query: string) => Promise<void>} */
async function run (page, query) {
  await page.getByLabel('Query').fill(query)
  await page.keyboard.press('Control+Enter')
}

/** @param {string} path */
async function readInParis (path) {
  const [response] = await once(get(`http://${demo.web}${path}`, { headers: { host: 'paris.demo.localhost' } }), 'response')
  await once(response.resume(), 'end')
  return response.headers['cache-status']
}

test('the page forbids other sources, and is not sent twice', async () => {
  const { headers } = await fetch(demo.url)
  assert.match(headers.get('content-security-policy') ?? '', /^default-src 'none'; script-src 'self'; /)
  assert.equal((await fetch(demo.url, { headers: { 'if-none-match': headers.get('etag') ?? '' } })).status, 304)
})

test('World shows the tree, the hosts and objects on the move', () => open('', async (page) => {
  await page.getByText('Demo: generated traffic').waitFor()
  await shows(card(page, 'Hosts').getByRole('row'), /^localup/)
  assert.equal(await page.locator('.place').count(), 26)
  assert.equal(await page.locator('.node.leaf').count(), 26)
  await shows(card(page, 'Latest updates'), /laptop(paris → rennes|rennes → paris)/)
  await page.locator('.flights path').first().waitFor({ state: 'attached' })
  await shows(card(page, 'Actors'), 'Directory node, 4 partitions')
  await card(page, 'Tree').getByText('london', { exact: true }).click()
  await shows(card(page, 'Actors'), 'Primary of demo.localhost')
  assert.equal(await page.locator('.node.leaf').count(), 2)
}))

test('Lookup draws the path, which shrinks to two nodes', () => open('#lookup', async (page) => {
  await press(page, 'Look up')
  await shows(card(page, 'Answer'), 'ipp://192.0.2.7:631')
  const steps = () => page.locator('.steps li').allTextContents()
  assert.deepEqual(await steps(), ['tokyostart', 'japanup', 'asiaup', 'worldup', 'europepointer', 'ukpointer', 'londonpointer'])
  assert.equal(await page.locator('.step').count(), 6)
  assert.equal(await card(page, 'Contact records').getByText('forwarding pointer').count(), 3)
  await press(page, 'Ask again')
  await shows(card(page, 'Answer'), 'Before7 nodesThis time2 nodes')
  assert.deepEqual(await steps(), ['tokyostart', 'londoncache hit'])
  assert.equal(await page.locator('.step.hit').count(), 1)
}))

test('Lookup names a stable location, and says what is wrong with a question', () => open('#lookup', async (page) => {
  await eventually('France keeps the address', async () =>
    JSON.parse(await demo.command('lookup', 'laptop', '--json').catch(() => '{}')).addresses?.[0].stored_at.endsWith('france'))
  await press(page, 'A commuter’s laptop')
  await shows(card(page, 'Answer'), 'stable location: france')
  await page.getByLabel('Handle').fill('nobody')
  await press(page, 'Look up')
  await shows(card(page, 'Answer'), 'nobody has no address')
  await page.getByLabel('From').fill('londn')
  await press(page, 'Look up')
  await shows(card(page, 'Answer'), 'did you mean world/europe/uk/london')
}, { refusals: /status of 40[04]/ }))

test('Registry shows tuples with their state and time left, and every example answers', () => open('#registry', async (page) => {
  const result = card(page, 'Result')
  await shows(result.getByRole('row'), /executor\.paris\.example\/load.*cached\d+ s\d+ s/)
  await shows(result.getByRole('row'), /storage\.paris\.example.*for ever/)
  const columns = { 'Count by type': 'tuples', Hosts: 'cpus', 'Least loaded': 'site', 'Nearest storage': 'km', 'Ask the location service': 'domain' }
  for (const [example, column] of Object.entries(columns)) {
    await press(page, example)
    await shows(result.locator('th'), column)
  }
  await run(page, '<a b="1"><c>x &lt; y</c></a>, map {"n": 12345678901234567890}')
  await shows(result, /x < y.*12345678901234567890/)
  await page.getByLabel('XML').check()
  assert.equal(await page.locator('.xml div').first().textContent(), '<a b="1">\n  <c>x &lt; y</c>\n</a>')
}))

test('Registry marks an error where it is', () => open('#registry', async (page) => {
  await run(page, 'let $a := 1\nreturn ("🌳", $missing)')
  await shows(page.getByRole('alert'), 'XPST0008 at line 2, column 14')
  assert.equal(await page.locator('mark').textContent(), '$missing')
  await run(page, '6 * 7')
  await shows(card(page, 'Result').getByRole('cell'), '42')
  assert.equal(await page.locator('mark').count(), 0)
}, { refusals: /status of 400/ }))

test('Registry follows a result while it is live, and no longer', () => open('#registry', async (page) => {
  await run(page, '"kettles: " || count(//kettle)')
  await shows(card(page, 'Result'), /1 item, live.*kettles: 0/)
  demo.write('kettle.xml', '<kettle/>')
  await demo.command('publish', 'kettle.xml', '--in', 'lagos')
  await shows(card(page, 'Result'), 'kettles: 1')
  const ended = page.waitForEvent('requestfailed', (request) => request.url().includes('registry/watch'))
  await page.getByRole('switch').uncheck()
  await ended
  await shows(card(page, 'Result'), /1 itemTable.*kettles: 1/)
}))

test('Documents shows savings and costs, and purges', async () => {
  demo.write('note.txt', 'note')
  await demo.command('put', 'demo.localhost', '/note.txt', 'note.txt')
  await eventually('Paris has a copy', async () => await readInParis('/note.txt') === 'worldtree; hit')
  await open('#documents', async (page) => {
    await shows(page.locator('.figures'), /Hit ratio[1-9]\d*%.*Traffic saved.*[kM]B served, [\d.]+ [kM]B fetched.*of 150 MB.*4 of 4/)
    await card(page, 'Documents').getByRole('link', { name: '/note.txt' }).click()
    await shows(card(page, 'Policy'), /\/note\.txt.*replicas inlondonparis/)
    assert.equal(await page.locator('.costs li').count(), 7)
    await press(page, 'Purge')
    await shows(card(page, 'Policy'), 'Purged /note.txt at every server')
    assert.match(await readInParis('/note.txt'), /fwd=/)
  })
})

test('markup in a handle, an address, a tuple or a path shows as text', async () => {
  await demo.command('insert', MARKUP, `address ${MARKUP}`, '--in', 'perth')
  await open('#world?domain=world/oceania/perth', async (page) => {
    const showsAsText = async (/** @type {string} */ name, /** @type {string} */ text) => {
      await shows(card(page, name), text)
      assert.equal(await page.locator('main img').count(), 0)
    }
    await eventually('the update is listed', async () => {
      await demo.command('move', MARKUP, `address ${MARKUP}`, '--in', 'perth', '--to', 'perth')
      return card(page, 'Latest updates').getByText(MARKUP).count()
    })
    assert.equal(await page.locator('main img').count(), 0)
    await page.goto(`${demo.url}/#lookup?${new URLSearchParams({ handle: MARKUP })}`)
    await showsAsText('Answer', `address ${MARKUP}`)
    await showsAsText('Contact records', `address ${MARKUP}`)

    demo.write('page.xml', '<img xmlns="http://www.w3.org/1999/xhtml" src="x" onerror="alert(1)" style="color:red"/>')
    await demo.command('publish', 'page.xml', '--in', 'perth', '--type', MARKUP)
    await page.getByRole('link', { name: 'Registry' }).click()
    await showsAsText('Result', MARKUP)
    await page.getByLabel('XML').check()
    await showsAsText('Result', 'onerror="alert(1)"')

    await demo.command('put', 'demo.localhost', `/${MARKUP}`, 'page.xml')
    await page.getByRole('link', { name: 'Documents' }).click()
    await page.getByLabel('Path').fill(MARKUP)
    await press(page, 'Show')
    await showsAsText('Policy', `/${MARKUP}`)
  })
})

test('the keyboard is enough, and a refresh leaves the focus where it is', () => open('', async (page) => {
  const focused = () => page.evaluate(() => document.activeElement?.textContent ?? '')
  const tabTo = async (/** @type {RegExp} */ text, key = 'Tab') => {
    for (let presses = 0; !text.test(await focused()); presses++) {
      assert.ok(presses < 40, `${text} cannot be reached`)
      await page.keyboard.press(key)
    }
  }
  await page.locator('.node').first().waitFor()
  await tabTo(/^world\/europe,/)
  await page.waitForResponse(/v1\/status/)
  await page.waitForResponse(/v1\/status/)
  await page.keyboard.press('Enter')
  await shows(card(page, 'Actors'), 'europeRuns on')
  await tabTo(/^Lookup$/, 'Shift+Tab')
  await page.keyboard.press('Enter')
  await card(page, 'Answer').waitFor()
  await tabTo(/^The three nearest mirrors$/)
  await page.keyboard.press('Space')
  await page.locator('.address').nth(2).waitFor()
}))

test('the theme follows the system until it is switched', () => open('', async (page) => {
  const isDark = () => page.evaluate(() => Number(getComputedStyle(document.body).backgroundColor.match(/\d+/)) < 128)
  assert.equal(await isDark(), true)
  await press(page, 'Switch between light and dark')
  await page.reload()
  assert.equal(await isDark(), false)
}, { colorScheme: 'dark' }))

test('every view fits a phone', () => open('', async (page) => {
  const views = { world: '.node', 'lookup?handle=mirror&from=perth&limit=3': '.steps', registry: '.results td', documents: '.costs' }
  for (const [view, loaded] of Object.entries(views)) {
    await page.goto(`${demo.url}/#${view}`)
    await page.locator(loaded).first().waitFor()
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, view)
  }
}, { viewport: { width: 360, height: 740 } }))
