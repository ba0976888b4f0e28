// Package greeter is the smallest test that uses bindertest.
package greeter
