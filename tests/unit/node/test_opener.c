#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "node/opener.h"

#define NOBODY 65534

static const char *const files[] = { "ringside.yaml", "key", "other", "log" };
static char folder[] = "/tmp/ringside-XXXXXX";
static struct opener *opener;

/* Leaves the test unprivileged, in a folder that only root may enter. */
static int start(void **state)
{
	static const struct config_flags flags = { .file = "ringside.yaml" };
	struct error error;
	FILE *file;

	(void)state;
	if (geteuid() != 0)
		return 0;
	assert_non_null(mkdtemp(folder));
	assert_int_equal(chdir(folder), 0);
	file = fopen("ringside.yaml", "w");
	assert_non_null(file);
	fputs("certificates: {chain: key, key: key}\naccess_log: log\n"
	      "zones: {a: {hosts: a, origin: 'http://localhost:1'}}\n",
	      file);
	fclose(file);
	close(creat("key", 0600));
	close(creat("other", 0600));
	opener = opener_start(&flags, &error);
	assert_non_null(opener);
	return seteuid(NOBODY);
}

static int stop(void **state)
{
	(void)state;
	if (!opener)
		return 0;
	assert_int_equal(seteuid(0), 0);
	opener_stop(opener);
	for (size_t i = 0; i < ARRAY_LENGTH(files); i++)
		unlink(files[i]);
	return rmdir(folder);
}

static const char *path_of(const char *name)
{
	static char path[64];

	if (!opener) {
		print_message("needs root\n");
		skip();
	}
	snprintf(path, sizeof(path), "%s/%s", folder, name);
	return path;
}

static void opens_what_the_configuration_names(void **state)
{
	(void)state;
	assert_int_equal(opener_read(NULL, path_of("key")), -1);
	assert_int_equal(close(opener_read(opener, path_of("key"))), 0);
	assert_int_equal(close(opener_append(opener, path_of("log"))), 0);
}

static void opens_nothing_else(void **state)
{
	(void)state;
	assert_int_equal(opener_read(opener, path_of("other")), -1);
	assert_int_equal(errno, EACCES);
	assert_int_equal(opener_append(opener, path_of("key")), -1);
	assert_int_equal(opener_read(opener, path_of("log")), -1);
}

static void does_not_follow_a_link_in_place_of_a_log(void **state)
{
	const char *log = path_of("log");

	(void)state;
	assert_int_equal(seteuid(0), 0);
	unlink(log);
	assert_int_equal(symlink("other", log), 0);
	assert_int_equal(seteuid(NOBODY), 0);
	assert_int_equal(opener_append(opener, log), -1);
	assert_int_equal(errno, ELOOP);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(opens_what_the_configuration_names),
		cmocka_unit_test(opens_nothing_else),
		cmocka_unit_test(does_not_follow_a_link_in_place_of_a_log),
	};

	return cmocka_run_group_tests(tests, start, stop);
}
