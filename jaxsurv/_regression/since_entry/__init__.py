"""The test for a healthier or sicker spell after entry."""
