#include "zone/support.h"

#define REFUSED UINT64_MAX

struct example {
	const char *text;
	uint64_t value;
};

static void expect_all(bool (*parse)(struct slice text, uint64_t *value),
		       const struct example *examples, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		uint64_t value;

		if (!parse(slice_from_string(examples[i].text), &value))
			value = REFUSED;
		if (value != examples[i].value)
			fail_msg("\"%s\" gave %llu", examples[i].text, (unsigned long long)value);
	}
}

static void test_sizes(void **state)
{
	static const struct example examples[] = {
		{ "0", 0 },
		{ "4096", 4096 },
		{ "256M", 256 * MIB },
		{ "4g", 4 * GIB },
		{ "10GB", 10000000000 },
		{ "10 GiB", 10 * GIB },
		{ "1.5Ti", 1536 * GIB },
		{ "512 bytes", 512 },
		{ "", REFUSED },
		{ "G", REFUSED },
		{ "-1", REFUSED },
		{ "1,5G", REFUSED },
		{ "1.G", REFUSED },
		{ "1G1", REFUSED },
		{ "1e3", REFUSED },
		{ "9000P", REFUSED },
		{ "99999999999999999999", REFUSED },
	};

	(void)state;
	expect_all(units_parse_size, examples, ARRAY_LENGTH(examples));
}

static void test_bandwidths(void **state)
{
	static const struct example examples[] = {
		{ "2MB/s", 2000000 },	 { "2 MiB/s", 2 * MIB }, { "500k", 500 * KIB },
		{ "20Mbit/s", 2500000 }, { "20 Mbps", 2500000 }, { "20MBps", 20000000 },
		{ "2MB/h", REFUSED },
	};

	(void)state;
	expect_all(units_parse_bandwidth, examples, ARRAY_LENGTH(examples));
}

static bool parse_duration(struct slice text, uint64_t *value)
{
	return units_parse_duration(text, (int64_t *)value);
}

static void test_durations(void **state)
{
	static const struct example examples[] = {
		{ "90", 90000 },	 { "90s", 90000 },     { "250ms", 250 },
		{ "1.5h", 5400000 },	 { "1h30m", 5400000 }, { "1H 30 min", 5400000 },
		{ "2 days", 172800000 }, { "1h30", REFUSED },  { "1M", REFUSED },
		{ "1:30", REFUSED },	 { "69y", REFUSED },   { "", REFUSED },
	};

	(void)state;
	expect_all(parse_duration, examples, ARRAY_LENGTH(examples));
}

static bool parse_hourly_rate(struct slice text, uint64_t *value)
{
	struct rate rate;

	if (!units_parse_rate(text, &rate))
		return false;
	*value = rate.count * 3600000ULL / (uint64_t)rate.period_ms;
	return true;
}

static void test_rates(void **state)
{
	static const struct example examples[] = {
		{ "2", 7200 },	     { "2/s", 7200 },	   { "30r/m", 1800 }, { "5 / 10s", 1800 },
		{ "5/0s", REFUSED }, { "0.5/s", REFUSED }, { "5/", REFUSED }, { "5s", REFUSED },
	};

	(void)state;
	expect_all(parse_hourly_rate, examples, ARRAY_LENGTH(examples));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(test_sizes),
		cmocka_unit_test(test_bandwidths),
		cmocka_unit_test(test_durations),
		cmocka_unit_test(test_rates),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
