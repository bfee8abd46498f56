#include "node/machine_memory.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/macros.h"

/* UINT64_MAX for a file that is missing or says "max". */
static uint64_t read_limit(const char *path)
{
	FILE *file = fopen(path, "re");
	char text[32];
	uint64_t limit = file && fgets(text, sizeof(text), file) ? strtoull(text, NULL, 10) : 0;

	if (file)
		(void)fclose(file);
	return limit ?: UINT64_MAX;
}

/* The limit of any ancestor binds too. */
static uint64_t lowest_limit(const char *root, const char *controller, char *group,
			     const char *name)
{
	uint64_t lowest = UINT64_MAX;

	for (char *end = group + strcspn(group, "\n"); end; end = strrchr(group, '/')) {
		char path[PATH_MAX];

		*end = '\0';
		(void)snprintf(path, sizeof(path), "%s%s%s/%s", root, controller, group, name);

		uint64_t limit = read_limit(path);

		lowest = MIN(lowest, limit);
	}
	return lowest;
}

uint64_t machine_memory_bytes(const char *membership_file, const char *cgroup_root)
{
	uint64_t bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
	FILE *file = fopen(membership_file, "re");
	char line[PATH_MAX / 2];

	if (!file)
		return bytes;
	while (fgets(line, sizeof(line), file)) {
		char *version_1 = strstr(line, ":memory:");
		uint64_t limit = UINT64_MAX;

		if (strncmp(line, "0::", 3) == 0)
			limit = lowest_limit(cgroup_root, "", line + 3, "memory.max");
		else if (version_1)
			limit = lowest_limit(cgroup_root, "/memory", version_1 + strlen(":memory:"),
					     "memory.limit_in_bytes");
		bytes = MIN(bytes, limit);
	}
	(void)fclose(file);
	return bytes;
}
