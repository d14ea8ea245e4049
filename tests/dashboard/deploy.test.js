// A browser that has visited a folder site sees a deployment at its next visit.

import assert from 'node:assert/strict'
import { mkdirSync, renameSync, symlinkSync, utimesSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { freeAddress } from '../ports.js'
import { World, eventually, launch, visit } from './rig.js'

const TIMES = { 'ten days old': Date.now() / 1000 - 10 * 86_400, 'dated 1, as Nix makes them': 1 }

for (const [name, time] of Object.entries(TIMES)) {
  test(`the next visit shows a new page and script, with files that are ${name}`, async (t) => {
    const [api, web, browser] = [await freeAddress(), await freeAddress(), await launch()]
    const world = new World(api, `version: 1
hosts: {solo: {api: '${api}', web: '${web}'}}
tree: {lab: {children: {east: {}, west: {}}}}
sites: {www.localhost: {primary: east, root: current, secondaries: {west: {}}}}`)
    t.after(() => Promise.all([browser.close(), world.end()]))
    const url = `http://west.www.localhost:${web.split(':')[1]}/`

    /** @param {string} release */
    const deploy = (release) => {
      mkdirSync(join(world.folder, release))
      const files = {
        'index.html': `<!doctype html><link rel="icon" href="data:,"><body>page ${release}<script src="app.js"></script>`,
        'app.js': `document.body.append(', script ${release}')`
      }
      for (const [file, content] of Object.entries(files)) {
        world.write(join(release, file), content)
        utimesSync(join(world.folder, release, file), time, time)
      }
      symlinkSync(release, join(world.folder, 'next'))
      renameSync(join(world.folder, 'next'), join(world.folder, 'current'))
    }
    deploy('one')
    world.spawn('run')
    await world.ready()
    await visit(browser, url, {}, async (page) => {
      assert.equal(await page.innerText('body'), 'page one, script one')
      await page.goto('about:blank')
      deploy('two')
      await eventually('the primary has seen the swap', async () => {
        const bodies = ['', 'app.js'].map(async (path) => (await fetch(`http://${web}/${path}`)).text())
        return (await Promise.all(bodies)).every((body) => body.includes('two'))
      })
      // The secondary confirms this only after the changes before it.
      await world.command('purge', 'www.localhost', '/another')
      await page.goto(url)
      assert.equal(await page.innerText('body'), 'page two, script two')
    })
  })
}
