// Drives the dashboard against other worlds than the demo: empty, guarded, failing and large.

import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { stepsOf } from '../../src/dashboard/tree.js'
import { World, card, freeAddress, kill, launch, shows, visit } from './rig.js'

const browser = await launch()
after(() => browser.close())

/** @type {(api: string, more?: string) => string} */
const bare = (api, more = '') => `version: 1\nhosts: {solo: {api: '${api}'}}\ntree: {lab: {children: {east: {}, west: {}}}}\n${more}`

test('an empty world says what to do, and so does a lost host', async (t) => {
  const api = await freeAddress()
  const world = new World(api, bare(api))
  t.after(() => world.end())
  const host = world.spawn('run')
  await world.ready()
  await visit(browser, world.url, { refusals: /net::ERR_/ }, async (page) => {
    await shows(card(page, 'Latest updates'), 'worldtree insert kettle 192.0.2.9:80 --in east')
    await page.getByText('To see leaves here').waitFor()
    assert.equal(await page.getByText('Demo: generated').isVisible(), false)
    await page.getByRole('link', { name: 'Documents' }).click()
    await card(page, 'No sites yet').waitFor()
    await page.getByRole('link', { name: 'Registry' }).click()
    await page.getByLabel('Query').fill('//kettle')
    await page.getByRole('switch').check()
    await shows(card(page, 'Result'), 'worldtree publish FILE --in east')

    await kill(host)
    await shows(page.locator('#trouble'), 'No contact with this host')
    world.spawn('run')
    await world.ready()
    world.write('kettle.xml', '<kettle colour="red"/>')
    await world.command('publish', 'kettle.xml', '--in', 'east')
    await shows(card(page, 'Result').getByRole('cell'), 'red')
    await page.getByText('No contact with this host').waitFor({ state: 'detached' })
  })
})

test('with tokens on, the page asks for one and sends it with watches too', async (t) => {
  const api = await freeAddress()
  const world = new World(api, bare(api, 'security: {tokens: ./tokens.yaml}'))
  t.after(() => world.end())
  const [reader, narrow] = [await world.command('token', 'create', 'ada'), await world.command('token', 'create', 'bo', '--domain', 'east')]
  world.spawn('run')
  await world.ready()
  await visit(browser, `${world.url}/#registry`, { refusals: /status of 40[13]/ }, async (page) => {
    const enter = async (/** @type {string} */ token) => {
      await page.getByLabel('Token', { exact: true }).fill(token.trim())
      await page.keyboard.press('Enter')
    }
    await enter('wrong')
    await shows(page.locator('#refusal'), 'token')
    await enter(narrow)
    await shows(page.locator('#refusal'), 'without limits')
    await enter(reader)
    await page.getByRole('switch').check()
    await shows(card(page, 'Result'), /live.*worldtree:host/)
    await page.reload()
    await card(page, 'Result').waitFor()
    await world.command('token', 'revoke', 'ada')
    await page.getByText('This host needs a token').waitFor()
    assert.equal(await card(page, 'Result').count(), 0)
  })
})

test('a site is seen across hosts, and a host that fails is seen at a glance', async (t) => {
  const [api, ...free] = await Promise.all([1, 2, 3, 4, 5].map(freeAddress))
  const world = new World(api, `version: 1
hosts:
  a: {api: '${api}', mesh: '${free[0]}', web: '${free[1]}'}
  b: {mesh: '${free[2]}', web: '${free[3]}'}
tree: {lab: {children: {east: {at: [40, -74]}, west: {at: [38, -122], hosts: [b]}}}}
sites: {www.localhost: {primary: west, root: ., secondaries: {east: {disk: 1MB}}}}`)
  t.after(() => world.end())
  world.spawn('run', '--host', 'a')
  const b = world.spawn('run', '--host', 'b')
  await world.ready()
  await visit(browser, `${world.url}/#documents`, {}, async (page) => {
    await shows(card(page, 'Servers'), /west primarybserving.*east aserving/)
    await kill(b)
    await shows(page.locator('#trouble'), /1 host is down: b.*1 domain cannot be reached: west/)
    await shows(card(page, 'Documents'), 'The primary did not answer')
    await page.getByRole('link', { name: 'World' }).click()
    await shows(card(page, 'Hosts').getByRole('row'), /^bdown/)
    assert.deepEqual(await page.locator('.node.leaf.bad text').allTextContents(), ['west'])
    assert.equal(await page.locator('.place.bad').count(), 1)
  })
})

const data = process.env.WORLDTREE_TEST_DATA ?? ''

test('the 312 airports of the flights data', { skip: !data && 'needs WORLDTREE_TEST_DATA' }, async (t) => {
  const api = await freeAddress()
  const world = new World(api, readFileSync(join(data, 'flights/topology.yaml'), 'utf8'))
  t.after(() => world.end())
  world.spawn('run', '--api', api)
  await world.ready()
  await world.command('insert', 'n101', 'gate-7', '--in', 'ord')
  await visit(browser, world.url, {}, async (page) => {
    await card(page, 'Tree').getByText(/^midwest \d/).click()
    await card(page, 'Tree').getByText(/^il \d/).click()
    await card(page, 'Tree').getByText('ord', { exact: true }).waitFor()
    await card(page, 'Tree').getByRole('link', { name: 'usa', exact: true }).click()
    await page.locator('.place').nth(311).waitFor()
    await page.goto(`${world.url}/#lookup?handle=n101&from=sfo`)
    await shows(card(page, 'Answer'), /gate-7.*7 nodes/)
    assert.equal(await page.locator('.node.visited').count(), 7)
  })
})

test('a cached reference that leads nowhere is a miss, and the climb goes on from before it', () => {
  const steps = stepsOf(['w/a/1', 'w/b/2', 'w/a', 'w/c', 'w/c/3'], ['w/c/3'])
  assert.deepEqual(steps.map(({ kind, from }) => [kind, from]),
    [['start', undefined], ['miss', 'w/a/1'], ['up', 'w/a/1'], ['hit', 'w/a'], ['down', 'w/c']])
})
