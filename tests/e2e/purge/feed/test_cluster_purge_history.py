"""No request that starts after a completed purge gets the older version, on any node or tier.

$SEED picks another order of faults, objects and nodes.
"""
import collections
import contextlib
import os
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Cut, wait_until
from harness.tiers import (cache, following, serving_feed, wait_for_peers_word, wait_for_seats,
                           wait_for_standing)

SEED = int(os.environ.get("SEED", 1))
OBJECTS = 8
PURGES_PER_PHASE = 12
PURGES_WITHOUT_A_MEMBER = 4  # each waits out what its witnesses may have confirmed
BRIEF = {"cluster": {"lease": "2s", "etcd": {"timeout": "500ms"}}}


def host_of(number):
    """Half of the objects are not sharded, so that a node that is cut off has copies of its own."""
    return "localhost" if number < OBJECTS // 2 else "local.test"


def unsharded_zone(origin):
    return {"zones": {"local": {"hosts": "local.test", "origin": origin, "sharding": "local"}}}


class History:
    """Object N is at /N/object. Its version rises at the origin, and then it is purged."""

    def __init__(self, origin):
        self.versions = [0] * OBJECTS
        self.completed = [0] * OBJECTS
        self.purge_count = self.attempt_count = 0
        self.purgers = None  # if set, only these nodes are sent purges
        self.patience = {}  # more parameters for each purge
        self.violations = []
        self.hits = collections.Counter()
        self.down = set()
        self._delays = random.Random(SEED)
        origin.route("/*", self._answer)

    def _answer(self, request):
        number = int(request.path.split("/")[1])
        version = self.versions[number]
        headers = {"Cache-Control": "max-age=600, stale-if-error=600",
                   "Surrogate-Key": f"tag{number}",
                   "ETag": f'"{version}"' if number % 2 else 'W/"never changes"'}
        time.sleep(self._delays.choice([0, 0, 0.03]))  # so that purges overtake fills
        if request.headers.get("If-None-Match") == headers["ETag"]:
            request.respond(304, headers)
        else:
            request.respond(200, headers, str(version))

    def change(self, node, number, kind):
        self.versions[number] += 1
        version = self.versions[number]
        prefix = f"http://{host_of(number)}/{number}/"
        subject = {"url": f"{prefix}object", "prefix": prefix, "tag": f"tag{number}"}[kind]
        with self._unless_down(node):
            order = {kind: subject, "wait": True, **self.patience}
            if node.control("POST", "/v1/purge", order).status == 200:
                self.completed[number] = version
                self.purge_count += 1
        self.attempt_count += 1

    def read(self, node, number):
        least = self.completed[number]
        with self._unless_down(node):
            response = node.get(f"/{number}/object", host=host_of(number))
            if response.status == 200 and int(response.text) < least:
                self.violations.append(f"{node.name} gave version {response.text} of {number} "
                                       f"after {least}: {response.headers['Cache-Status']}")
            self.hits[node.name] += response.status == 200 and response.hit

    @contextlib.contextmanager
    def _unless_down(self, node):
        try:
            yield
        except (OSError, Cut):
            if node not in self.down:
                raise

    def wait_for_purges(self, count=PURGES_PER_PHASE):
        goal = self.purge_count + count
        wait_until(lambda: self.purge_count >= goal, "purges to complete")

    @contextlib.contextmanager
    def traffic(self, nodes):
        """Two writers, each with objects of its own, and four readers. `nodes` may grow."""
        done = threading.Event()

        def work(index):
            choose = random.Random(f"{SEED}/{index}").choice
            while not done.is_set():
                if index < 2:
                    self.change(choose(self.purgers or nodes), choose(range(index, OBJECTS, 2)),
                                choose(["url", "prefix", "tag"]))
                else:
                    self.read(choose(nodes), choose(range(OBJECTS)))

        with ThreadPoolExecutor(6) as pool:
            workers = [pool.submit(work, index) for index in range(6)]
            try:
                yield
            finally:
                done.set()
                for worker in workers:
                    worker.result()


@pytest.mark.time_limit(180)
def test_no_older_version_is_served_under_faults(make_cluster, lab):
    cluster = make_cluster(0, zone={"sharding": "relay", "replicas": 2}, config=BRIEF)
    history = History(cluster.origin)

    def add_parent(name):
        host = lab.lan_host(name)
        feed = serving_feed(f"{host.address}:9443", feed_lease="1s")
        return cluster.add_node(name, {**feed, **unsharded_zone(cluster.origin.url)}, host=host,
                                wait=False)

    parents = [add_parent(name) for name in "abc"]
    shields = [node.url("") for node in parents]
    tier = make_cluster(0, config={**BRIEF, **unsharded_zone(shields)}, zone={"origin": shields})
    feeds = following(*(f"{node.host.address}:9443" for node in parents), parent={"timeout": "2s"})
    nodes = [*parents, tier.add_node("child-1", feeds), tier.add_node("child-2", feeds)]
    wait_for_standing("current", *nodes)
    chance = random.Random(SEED)

    def kill_a_node():
        history.down.add(victim := chance.choice(parents))
        victim.kill()
        history.wait_for_purges(PURGES_WITHOUT_A_MEMBER)
        victim.start()

    def kill_the_leader():
        lab.etcd.kill_leader()
        history.wait_for_purges()
        lab.etcd.start()

    def cut_off(victim, *hosts):
        victim.host.cut_off(*hosts)
        history.wait_for_purges(PURGES_WITHOUT_A_MEMBER if victim in parents else PURGES_PER_PHASE)
        victim.host.heal()

    faults = [kill_a_node, lambda: nodes.append(add_parent("d")), kill_the_leader,
              lambda: cut_off(chance.choice(parents), *lab.etcd.hosts),
              lambda: cut_off(tier.nodes[0], *(node.host for node in parents))]
    chance.shuffle(faults)
    with history.traffic(nodes):
        for fault in faults:
            fault()
            history.wait_for_purges()
        wait_until(lambda: all(history.hits[node.name] for node in nodes), "hits on every node")
    assert not history.violations


@pytest.mark.time_limit(180)
def test_no_older_version_is_served_by_nodes_that_have_lost_etcd(make_cluster, lab):
    cluster = make_cluster(0, zone={"sharding": "local"}, config=BRIEF)
    history, chance = History(cluster.origin), random.Random(SEED)
    history.patience = {"timeout": 2}
    zones = unsharded_zone(cluster.origin.url)
    for name in "abc":
        host = lab.lan_host(name)
        cluster.add_node(name, {**serving_feed(f"{host.address}:9443", feed_lease="1s"), **zones},
                         host=host, wait=False)
    zones["zones"]["site"] = {"hosts": "*", "origin": cluster.origin.url}
    feeds = following(*(f"{node.host.address}:9443" for node in cluster.nodes), name="child",
                      parent={"timeout": "2s"})
    child = lab.lan_host("child").edge(None, {**zones, **feeds})
    child.name = "child"
    nodes = [*cluster.nodes, child.start()]

    def a_minority_keeps_etcd(keeper, second, third):
        keeper.host.cut_off(second.host, third.host, child.host)
        return [second, third], [second, third, child]

    def one_reaches_the_log_only_through_another_without_etcd(keeper, second, third):
        keeper.host.cut_off(third.host)
        return [second, third], [second, third]

    def one_is_cut_off_with_the_child(keeper, second, third):
        for host in third.host, child.host:
            host.cut_off(keeper.host, second.host)
        return [third], [keeper, second]

    def the_only_witness_restarts(keeper, second, third):
        keeper.host.cut_off(second.host, third.host)
        history.down.add(second)
        second.kill()
        second.host.cut_off(*lab.etcd.hosts)
        second.start()
        return [third], [third]

    partitions = [a_minority_keeps_etcd, one_reaches_the_log_only_through_another_without_etcd,
                  one_is_cut_off_with_the_child, the_only_witness_restarts]
    chance.shuffle(partitions)
    with history.traffic(nodes):
        for partition in partitions:
            wait_for_seats(cluster)
            keeper, *others = chance.sample(cluster.nodes, 3)
            history.purgers = [keeper]
            without_etcd, with_hits = partition(keeper, *others)
            for node in without_etcd:
                node.host.cut_off(*lab.etcd.hosts)
            wait_until(lambda: not {node.name for node in without_etcd} & set(keeper.members()))
            wait_for_peers_word(*set(without_etcd) & set(with_hits))
            hits, goal = history.hits.copy(), history.attempt_count + 2
            wait_until(lambda: history.attempt_count >= goal
                       and all(history.hits[node.name] > hits[node.name] + 4 * OBJECTS
                               for node in with_hits), f"hits while {partition.__name__}")
            for node in nodes:
                node.host.heal()
            cluster.wait_for_members()
        history.wait_for_purges()
    child.stop()
    assert not history.violations


def test_the_check_notices_a_node_that_serves_past_its_lease(make_cluster):
    cluster = make_cluster(2, zone={"sharding": "local"},
                           config={**BRIEF, "purge": {"max_staleness": "1h"}})
    history = History(cluster.origin)
    a, b = cluster.nodes
    cache("/0/object", b)
    cluster.partition(b)
    history.change(a, 0, "url")
    history.read(b, 0)
    assert len(history.violations) == 1
