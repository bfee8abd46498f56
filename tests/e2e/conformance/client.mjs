// Runs every test as the suite's cli.mjs does, from the suite's folder, but in another order. The
// suite runs 100 tests at a time, and has nine in a row whose origin hangs up. Five such failures
// open the edge's breaker, which would then fail whichever tests came next.
import { createRequire } from 'module'

const BATCH = 100
const MOST_HANG_UPS_PER_BATCH = 4

const load = path => import(`${process.cwd()}/${path}`)
const fetch = createRequire(`${process.cwd()}/`)('node-fetch')
const { runTests, getResults } = await load('client/runner.mjs')
const groups = [
  ...(await load('tests/index.mjs')).default,
  (await load('tests/surrogate-control.mjs')).default
]

const all = groups.flatMap(group => group.tests).filter(test => !test.browser_only)
const hangsUp = test => test.requests.some(request => request.disconnect)
const tests = all.filter(test => !hangsUp(test))
all.filter(hangsUp).forEach((test, index) => {
  tests.splice(index * BATCH / MOST_HANG_UPS_PER_BATCH, 0, test)
})

await runTests([{ tests }], fetch, false, process.env.npm_package_config_base, BATCH)
console.log(JSON.stringify(getResults(), null, 2))
