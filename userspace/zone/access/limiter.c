#include "zone/access/limiter.h"

#include <pthread.h>
#include <xxhash.h>

#include "base/random.h"

#define SET_COUNT 32768
#define SET_SIZE 8
#define LOCK_COUNT 256

/* The generic cell rate algorithm: each request moves `paid_until_ns` on by one interval. */
struct allowance {
	uint64_t client;
	int64_t paid_until_ns;
};

static struct allowance accounts[SET_COUNT][SET_SIZE];

static struct {
	_Alignas(CACHE_LINE_BYTES) pthread_mutex_t mutex;
} locks[LOCK_COUNT];

/* Secret, so that nobody can pick addresses that push another's account out. */
static uint64_t seed;
static pthread_once_t once = PTHREAD_ONCE_INIT;

static void initialise(void)
{
	seed = random_u64();
	for (size_t i = 0; i < LOCK_COUNT; i++)
		pthread_mutex_init(&locks[i].mutex, NULL);
}

/* A changed limit starts new accounts, so no debt from a stricter one lingers. */
static uint64_t identify(const struct zone *zone, const struct ip *client, int64_t interval_ns)
{
	uint64_t parts[] = { 0, client->version, (uint64_t)interval_ns,
			     zone->limits.request_burst };

	memcpy(parts, client->bytes, sizeof(parts[0]));
	return XXH3_64bits_withSeed(parts, sizeof(parts),
				    XXH3_64bits_withSeed(zone->name.data, zone->name.length, seed));
}

static struct allowance *open_account(struct allowance set[SET_SIZE], uint64_t client)
{
	struct allowance *least = set;

	for (struct allowance *account = set; account < set + SET_SIZE; account++) {
		if (account->client == client)
			return account;
		if (account->paid_until_ns < least->paid_until_ns)
			least = account;
	}
	*least = (struct allowance){ .client = client };
	return least;
}

int64_t limiter_wait_us(const struct zone *zone, const struct ip *client, int64_t now_us)
{
	const struct zone_limits *limits = &zone->limits;
	int64_t interval_ns = limits->request_rate.period_ms * 1000000 / limits->request_rate.count;
	int64_t now_ns = now_us * 1000;

	pthread_once(&once, initialise);

	uint64_t hash = identify(zone, client, interval_ns);
	pthread_mutex_t *mutex = &locks[hash % LOCK_COUNT].mutex;

	pthread_mutex_lock(mutex);

	struct allowance *account = open_account(accounts[hash % SET_COUNT], hash);
	int64_t debt_ns = MAX(account->paid_until_ns - now_ns, 0);
	int64_t wait_ns = debt_ns - interval_ns * (limits->request_burst - 1);

	if (wait_ns <= 0)
		account->paid_until_ns = now_ns + debt_ns + interval_ns;
	pthread_mutex_unlock(mutex);
	return wait_ns <= 0 ? 0 : (wait_ns + 999) / 1000;
}
