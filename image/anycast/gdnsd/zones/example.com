@	86400	SOA	ns hostmaster 1 7200 1800 1209600 30
@	86400	NS	ns
ns	86400	A	203.0.113.53
cdn	30/30	DYNA	geoip!cdn
