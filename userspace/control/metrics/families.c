#include "control/metrics/families.h"

#include <stdio.h>

void metric_write_count(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)*(const uint64_t *)figure);
}

void metric_write_unsigned(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", *(const unsigned *)figure);
}

void metric_write_flag(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", *(const bool *)figure);
}

void metric_write_real(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", *(const double *)figure);
}

void metric_write_microseconds(struct exposition *out, const void *figure)
{
	exposition_sample(out, "", (double)*(const uint64_t *)figure / 1e6);
}

void metric_write_labelled(struct exposition *out, const char *name, const char *value,
			   uint64_t count)
{
	char label[64];

	snprintf(label, sizeof(label), "%s=\"%s\"", name, value);
	exposition_sample(out, label, (double)count);
}

void metric_family_write(const struct metric_family *family, const void *figures,
			 struct exposition *out)
{
	family->write(out, (const char *)figures + family->offset);
	exposition_clear_labels(out);
}
